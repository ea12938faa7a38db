"""Recognising, from the names of a tidy table's columns, what shape it should have in print.

The *stubs* are the columns that say what a row is, such as its term or its group.
"""

import itertools

import pandas as pd

_ESTIMATES = "estimate", "excess_demand", "excess_people", "log_loss"  # before a std_error
_PANEL_COLUMNS = "side", "sample", "table", "equilibrium", "average"
KEY_NUMBERS = "year", "bin", "column", "rank", "subsidy"  # numbers that only label a row
_REGRESSION_KEYS = "year", "outcome", "model", "column"
FOOT_COLUMNS = "observations", "r_squared", "mean", "log_likelihood"
# The columns that give each group of the access model's patients several estimates.
_OF_GROUPS = "full_access", "state", "part", "effect", "world", "elasticity", "measure", "outcome"
_SUMMARY = {"group", "variable", "level", "count", "mean", "sd"}


def without_idle_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Leave out the columns that are empty, and those that a reader in print does not need."""
    is_empty = table.isna().all() & (len(table) > 0)
    idle = set(table.columns[is_empty.to_numpy()]) - {"estimate", "std_error", "mean", "sd"}
    idle.add("relative_to")  # the note or the heading names the denominator
    if "std_error" in table and not is_empty["std_error"]:
        # These are parts of the standard error.
        idle |= {n for n in table.columns if n.endswith(("unobservables_sd", "simulation_error"))}
    return table[[name for name in table.columns if name not in idle]]


def _of_groups(table: pd.DataFrame) -> list[str]:
    """Return the column, alone in a list, that gives each group of patients several estimates."""
    is_by_group = {"group", "patients", "estimate", "std_error"} <= set(table.columns)
    return [name for name in _OF_GROUPS if is_by_group and name in table][:1]


def with_averages_stacked(table: pd.DataFrame) -> pd.DataFrame:
    """Move the access model's second average, the patient mean, to a panel below the first."""
    second = {"patient_mean": "estimate", "patient_mean_std_error": "std_error"}
    if not _of_groups(table) or not second.keys() <= set(table.columns):
        return table
    keys = stub_columns(table, every=True)
    both = {
        "estimate": table.drop(columns=list(second)),
        "patient mean": table[[*keys, *second]].rename(columns=second),
    }
    return pd.concat(both, names=["average"]).reset_index("average").reset_index(drop=True)


def with_counts_as_means(table: pd.DataFrame) -> pd.DataFrame:
    """In summary statistics, show the count of a row that has nothing else, such as "patients"."""
    if not set(table.columns) >= _SUMMARY:
        return table
    is_count = table["mean"].isna().groupby(table["variable"]).transform("all")
    mean, sd = table["mean"].mask(is_count, table["count"].round()), table["sd"].mask(is_count, 0.0)
    return table.assign(mean=mean, sd=sd)


def stub_columns(table: pd.DataFrame, every: bool = False) -> list[str]:
    """Return the columns that say what a row is: those at the left or, if asked, `every` one."""
    stubs = []
    for name, column in table.items():
        is_key = name in KEY_NUMBERS or (name == "seats" and "subsidy" in table)
        is_key |= name == "patients" and bool(_of_groups(table))
        if name != "status" and (column.dtype.kind not in "fi" or is_key):
            stubs.append(name)
        elif not every:
            break
    return stubs


def panel_column(table: pd.DataFrame, stubs: list[str]) -> list[str]:
    """Return the first stub, alone in a list, if its values should head panels."""
    is_panel = len(stubs) > 1 and stubs[0] in _PANEL_COLUMNS and table[stubs[0]].nunique() > 1
    return stubs[:1] if is_panel else []


def error_columns(table: pd.DataFrame) -> dict[str, str]:
    """Return the column of standard errors of each column that has one."""
    numbers = [name for name, column in table.items() if column.dtype.kind in "fi"]
    errors = {name: f"{name}_std_error" for name in numbers if f"{name}_std_error" in numbers}
    for name, following in itertools.pairwise(numbers):
        if name in _ESTIMATES and following in ("std_error", "people_std_error"):
            errors = {k: v for k, v in errors.items() if v != following} | {name: following}
    return errors


def interval_columns(table: pd.DataFrame, name: str, has_error: bool) -> list[str]:
    """Return the columns that hold the ends of this column's interval, or none."""
    prefix = f"{name}_"
    if name in _ESTIMATES and has_error:
        prefix = "people_" if name == "excess_people" else ""
    ends = [f"{prefix}lower", f"{prefix}upper"]
    return ends if all(end in table and table[end].dtype.kind in "fi" for end in ends) else []


def across_columns(table: pd.DataFrame) -> list[str] | None:
    """Return the columns whose values should become columns, or None to keep the table long.

    A table stays long if the wide form would lose a figure or put two in one cell.
    """
    names = set(table)
    shown = {"estimate", "std_error", "status", "lower", "upper", "p_value", "unobservables_sd"}
    foot = [name for name in FOOT_COLUMNS if name in names]
    if names >= _SUMMARY:
        across, shown, foot = ["group"], {"mean", "sd", "count", "physicians", "unmatched"}, []
    elif "estimate" not in error_columns(table):
        return None
    elif {"equilibrium", "statistic"} <= names:
        across = ["subsidy", "seats"] if {"subsidy", "seats"} <= names else ["equilibrium"]
    elif _of_groups(table):
        across = _of_groups(table)
    elif names & {"name", "term"}:
        across = [name for name in _REGRESSION_KEYS if name in names]
    else:
        return None
    keys = stub_columns(table, every=True)
    if table.empty or not (across or foot) or names - {*keys, *shown, *foot}:
        return None
    if foot and (table[foot].groupby(group_numbers(table, across)).nunique() > 1).any(axis=None):
        return None
    return None if table.duplicated(keys).any() else across


def group_numbers(table: pd.DataFrame, columns: list[str]) -> pd.Series:
    """Number the combinations of these columns' values from 0, in order of appearance."""
    if not columns:
        return pd.Series(0, table.index)
    return table.groupby(columns, sort=False, dropna=False).ngroup()
