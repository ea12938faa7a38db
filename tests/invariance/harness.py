"""Tools for checking that a result does not depend on how the user wrote the inputs down.

Each model's file describes one small job as `Inputs`, and restates it in several ways: with
`renamed` columns, `relabelled` ids, `shuffled` rows, and the model's own changes of unit and
origin. It then compares the tables of the two with `assert_same`.

A model's tests are parametrised over `registered(ANALYSES)`, so an analysis joins by being listed
in its package. It is run with no keys unless `Inputs.analyses` has some for it, and
`analysis_tables` fails until those keys bring out every table that the analysis can give. Every
number is expected to stay as it was, unless the test says how theory moves it.
"""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from medmatch_dist.settings import kind_of


@dataclass(frozen=True, eq=False)
class Inputs:
    """Everything that a user hands over.

    Attributes:
        tables: DataFrames by their role.
        keys: The sections of the job, as nested dicts.
        parameters: Values by name, for analyses at given parameters.
        analyses: For each kind, a list of sets of keys. They may hold DataFrames.
    """

    tables: dict
    keys: dict
    parameters: dict = field(default_factory=dict)
    analyses: dict = field(default_factory=dict)

    def with_tables(self, **tables):
        return replace(self, tables=self.tables | tables)


def registered(analyses):
    """The analyses of a model's package, by kind."""
    return {kind_of(analysis): analysis for analysis in analyses}


def analysis_tables(problem, at, analysis, inputs, *, absent=(), **more):
    """Every table of one analysis, keyed by (the number of its set of keys, the table's name).

    `absent` names the tables that this specification cannot give, and that another job must.
    """
    kind, tables = kind_of(analysis), {}
    for number, keys in enumerate(inputs.analyses.get(kind, [{}])):
        result = problem.analyze(kind, at, serial=True, **keys | more)
        tables |= {(number, name): result.tables[name] for name in result.analyses[kind]["tables"]}
    every = {f"{kind}_{suffix}" if suffix else kind for suffix in analysis.captions}
    unseen = every - {name for _, name in tables} - set(absent)
    assert not unseen, f"Add keys for {kind} to this model's Inputs that give {sorted(unseen)}."
    return tables


def renamed(inputs, names):
    """With columns called otherwise, in the tables and wherever keys or parameters mention them."""
    text = _word_replacer(names)
    return _mapped(inputs, text, lambda table: table.rename(columns=names))


def relabelled(inputs, labels):
    """With other ids. `labels` maps old text to new, in every cell and in the keys."""

    def cells(table):
        table = table.copy()
        for name in table.columns[[not _is_numeric(table[c]) for c in table]]:
            table[name] = table[name].map(lambda value: labels.get(value, value))
        return table

    return _mapped(inputs, _word_replacer(labels), cells)


def shuffled(inputs, seed=0):
    """With the rows and the columns of every table in another order."""
    rng = np.random.default_rng(seed)

    def shuffle(table):
        rows, columns = (rng.permutation(size) for size in table.shape)
        return table.iloc[rows, columns].reset_index(drop=True)

    return _mapped(inputs, lambda text: text, shuffle)


def assert_same(
    before, after, *, names=None, expect=None, identifiers=(), subset=False, rtol=1e-7, atol=1e-9
):
    """Two dicts of tables hold the same rows, in any order.

    Args:
        names: The mapping that was given to `renamed` or `relabelled`.
        expect: ``expect(key, table)`` gives what theory says that a copy of a table of `before`
            becomes, or leaves out rows and columns of which it says nothing.
        identifiers: Numeric columns that, with all text columns, tell one row from another.
        subset: `after` was filtered, so it need only hold some of the expected rows, but not none.
            Its other rows, such as totals that `expect` leaves out, are not compared.
        rtol: A number, or ``rtol(key)``. Likewise `atol`.
    """
    assert before.keys() == after.keys()
    text = _word_replacer(names or {})
    for key, table in before.items():
        wanted = table if expect is None else expect(key, table.copy())
        wanted = wanted.rename(columns=text).map(lambda v: text(v) if isinstance(v, str) else v)
        found = after[key]
        if expect is None:
            assert set(found.columns) == set(wanted.columns), key
        assert set(wanted.columns) <= set(found.columns), key
        if table.empty or wanted.empty:
            assert found.empty == table.empty or subset, key
            continue
        labels = [c for c in wanted if c in identifiers or not _is_numeric(wanted[c])]
        wanted, found = (_indexed(t[wanted.columns], labels) for t in (wanted, found))
        shared = wanted.index.intersection(found.index)
        if subset:
            assert len(shared), f"{key}: no row is in both tables"
        else:
            odd = wanted.index.difference(shared).tolist()
            odd += found.index.difference(shared).tolist() * (len(wanted) == len(table))
            assert not odd, f"{key}: only one table has the rows {odd[:5]}"
        for column in wanted:
            np.testing.assert_allclose(
                found.loc[shared, column].to_numpy(float),
                wanted.loc[shared, column].to_numpy(float),
                rtol=rtol(key) if callable(rtol) else rtol,
                atol=atol(key) if callable(atol) else atol,
                err_msg=f"{key}, column {column!r}, rows {shared[:8].tolist()}",
            )


def _indexed(table, labels):
    """Rows with the same labels are told apart by their order."""
    rows = pd.Series([" | ".join(map(str, row)) for row in table[labels].to_numpy().tolist()])
    rows = rows + " #" + rows.groupby(rows).cumcount().astype(str)
    return table.drop(columns=labels).set_axis(pd.Index(rows))


def _is_numeric(column):
    return column.dtype.kind in "fiub"


def _word_replacer(words):
    """A function that replaces whole words in a text, all at once."""
    words = {old: new for old, new in words.items() if isinstance(old, str)}
    if not words:
        return lambda text: text
    choices = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w-])(?:{choices})(?![\w-])")
    return lambda text: pattern.sub(lambda found: words[found[0]], str(text))


def _mapped(inputs, text, table):
    """`text` applied to every text that the user chose, and `table` to every DataFrame.

    The names of sections and of their keys are the product's, and stay.
    """

    def walk(value, own_levels):
        if isinstance(value, pd.DataFrame):
            return table(value)
        if isinstance(value, dict):
            name = (lambda key: key) if own_levels > 0 else lambda key: walk(key, 0)
            return {name(key): walk(item, own_levels - 1) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(walk(item, own_levels) for item in value)
        return text(value) if isinstance(value, str) else value

    return Inputs(
        walk(inputs.tables, 1),
        walk(inputs.keys, 2),
        walk(inputs.parameters, 0),
        walk(inputs.analyses, 2),
    )
