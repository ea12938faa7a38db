"""Turns the specification and the checked tables into named terms and each market's arrays."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from medmatch_dist import limits
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.data.formulas.design import table_design
from medmatch_dist.data.formulas.expression import sorted_levels
from medmatch_dist.data.formulas.parsing import parse, term_name
from medmatch_dist.data.roles import market_names
from medmatch_dist.data.table import Table, as_label
from medmatch_dist.errors import InputError, suggest
from medmatch_dist.match.data.first_stage import FirstStage, fit_first_stage
from medmatch_dist.match.data.indices import Indices, fit_indices
from medmatch_dist.match.data.pairs.factor import check_memory, market_pairs
from medmatch_dist.match.data.parts import choose_rules, choose_unobservables
from medmatch_dist.match.data.quality_columns import (
    QualityColumns,
    choose_quality_columns,
    same_columns_on,
)
from medmatch_dist.match.data.roster import Roster
from medmatch_dist.match.data.sample import Sample
from medmatch_dist.match.data.terms import Column, Side, Tables
from medmatch_dist.match.data.unmatched import require_unmatched
from medmatch_dist.match.model.layout import Layout
from medmatch_dist.match.model.market import Control, Market, Outside, centred
from medmatch_dist.match.spec import Moments, Spec
from medmatch_dist.stats.dependence import dependent_columns


@dataclass(frozen=True, eq=False)
class Design:
    """The specification evaluated on the data, as a design matrix is for a regression.

    Attributes:
        markets: The markets of the estimation.
        layout: The shape of the model, which all markets share.
        human_capital: The names of the human-capital terms.
        groups: The names of the variance groups, reference first. One empty name if there are none.
        utility: The names of the utility terms. With instruments, the control is the last.
        resident_traits: The names of the moments' x, the columns of `Market.resident_traits`.
        program_traits: The names of their z.
        signs: The sign, 1 or -1, of each restricted human-capital term, by the term's index.
        relative_to: The index of the utility term that the user chose to divide by.
        salary: The index of the salary among the utility terms.
        salary_varies: Whether a dollar's utility depends on more than that term's coefficient.
        held_out: The markets that the estimation does not use.
        rosters: Every market's rows in the tables, in the order of its arrays.
        terms: The utility terms, with values for every row of the tables.
        columns: For each side, the traits that the model reads, by name, for every row of its
            table. Analyses use them by default.
        first_stage: Set if salary has instruments.
        outside: The names of the outside option's terms.
        indices: The weights of `Market.index` and `Market.quality`.
        quality_columns: The columns by which unobserved quality may be shared.
    """

    markets: list[Market]
    layout: Layout
    human_capital: list[str]
    groups: list[str]
    utility: list[str]
    resident_traits: list[str]
    program_traits: list[str]
    signs: dict[int, int]
    relative_to: int | None
    salary: int | None
    salary_varies: bool
    held_out: list[Market]
    rosters: dict[str, Roster]
    terms: list[Column]
    columns: dict[Side, dict[str, Floats]]
    first_stage: FirstStage | None
    outside: list[str]
    indices: Indices
    quality_columns: QualityColumns

    @property
    def parameters(self) -> list[str]:
        """The parameters' names, in the order of a parameter vector."""
        return list(self.layout.blocks.names)

    @property
    def seconds_for_a_draw(self) -> float:
        """A forecast of the time to simulate every market of the estimation once."""
        return sum(market.rule.seconds(market) for market in self.markets)

    def position(self, term: int | None) -> int | None:
        """Return where a utility term, such as `salary`, has its coefficient in a vector."""
        return None if term is None else self.layout.blocks.positions("utility")[term]


def build_design(
    tables: Tables,
    sample: Sample,
    spec: Spec,
    moments: Moments,
    holdout: Sequence[str | int] = (),
    fitted: Design | None = None,
) -> Design:
    """Evaluate the formulas, and cut the columns into markets.

    If a design was already `fitted` to other tables, it keeps its first stage, its indices and
    the columns that share quality.
    """
    known = [roster.name for roster in sample.rosters]
    held_out = market_names(holdout, known, "estimate.holdout")
    if len(held_out) == len(known):
        raise InputError("estimate.holdout holds out every market. Leave one to estimate from.")
    human_capital = human_capital_terms(tables, spec)
    rules = choose_rules(spec, tables, sample.rosters)
    outside = outside_terms(tables, spec)
    utility = tables.two_sided(spec.utility, "spec.utility")
    _refuse_resident_terms(utility, bool(outside))
    used = [roster for roster in sample.rosters if roster.name not in held_out]
    # Each term is held once or twice for every row, and three times more for every match.
    matched = sum(int((roster.assignment >= 0).sum()) for roster in used)
    for key, terms, rows in [
        ("spec.utility", utility, len(tables.residents) + len(tables.programs)),
        ("spec.human_capital", human_capital, len(tables.residents)),
    ]:
        limits.check_terms(len(terms), rows, key, copies=2 + 3 * matched / rows, squares=4)
    if outside and fitted is None:
        require_unmatched(used, tables.residents, tables.program_column, bool(held_out))
    groups, group = _variance_groups(tables.residents, spec)
    random = _random_terms(spec.random_coefficients, utility)
    unobservables = choose_unobservables(spec, groups, [utility[term].name for term in random])
    salary = _term_index(spec.salary, [column.name for column in utility], "spec.salary")
    salary_varies = salary is not None and _salary_varies(tables, utility, salary, random)
    if fitted is None:
        quality_columns = choose_quality_columns(spec.shared_quality, tables, used, utility)
    else:
        quality_columns = same_columns_on(tables, used, fitted.quality_columns)
    first_stage = None
    if spec.instruments:
        if salary is None:
            raise InputError("spec.instruments needs spec.salary, the term that they stand in for.")
        earlier = None if fitted is None else fitted.first_stage
        first_stage = fit_first_stage(
            tables, used, utility, salary, spec.instruments, quality_columns, earlier
        )
        utility.append(first_stage.control(utility[salary]))
    names = [column.name for column in utility]
    formulas = {"human_capital": list(human_capital), "utility": names, "outside": list(outside)}
    layout = Layout.of(formulas, unobservables, [column.factors for column in utility], random)

    # The traits that the moments use: x of residents, and z of programs.
    indicators = {
        f"{spec.human_capital_sd_by}[{name}]": 1.0 * (group == code)
        for code, name in enumerate(groups)
        if code
    }
    outside_traits = {name: values for name, values in outside.items() if np.ptp(values) > 0}
    x = _resident_traits(human_capital | rules.traits, indicators | outside_traits, utility)
    z = {column.program.name: column.program.values for column in utility if column.program.name}
    columns: dict[Side, dict[str, Floats]] = {"resident": dict(x), "program": dict(z)}
    if first_stage is not None:
        del columns["program"][utility[-1].name]
    if moments.resident_traits:
        x |= tables.one_sided(
            moments.resident_traits, "moments.resident_traits", "resident", choice=False
        )
    if moments.program_traits:
        z |= tables.one_sided(
            moments.program_traits, "moments.program_traits", "program", choice=False
        )
    # A program factor that has a random coefficient also enters the moments as its square.
    squared = list(dict.fromkeys(name for t in random if (name := utility[t].program.name)))

    def build_market(roster: Roster) -> Market:
        residents, programs = roster.resident_rows, roster.program_rows
        values = _stack_rows([column.program.values for column in utility], programs)
        is_centred = np.array([not (column.place or column.pair) for column in utility])
        origin = -np.average(values, axis=1, weights=roster.capacity) * is_centred
        if first_stage is not None:
            origin[-1] = 0.0  # the first stage has an effect for each market
        values[is_centred] = centred(values, roster.capacity)[is_centred]
        resident_keys, program_keys = _place_keys(utility, roster)
        x_rows = _stack_rows(list(x.values()), residents)
        z_rows = _stack_rows(list(z.values()), programs)
        if moments.center:
            x_rows, z_rows = centred(x_rows), centred(z_rows, roster.capacity)
        z_rows = np.concatenate([z_rows, z_rows[[list(z).index(name) for name in squared]] ** 2])
        if moments.center:
            z_rows = centred(z_rows, roster.capacity)
        control = None
        if first_stage is not None:
            regressors = centred(first_stage.regressors[programs].T, roster.capacity).T
            control = Control(regressors, list(z).index(utility[-1].name))
        return Market(
            name=roster.name,
            layout=layout,
            rule=rules.of(roster),
            program_ids=roster.program_ids,
            capacity=roster.capacity,
            observed=roster.assignment.astype(np.int32),
            human_capital=centred(_stack_rows(list(human_capital.values()), residents)),
            group=group[residents],
            resident_values=_stack_rows([column.resident.values for column in utility], residents),
            program_values=values,
            resident_keys=resident_keys,
            program_keys=program_keys,
            resident_traits=np.ascontiguousarray(x_rows.T),
            program_traits=np.ascontiguousarray(z_rows.T),
            quality_groups=quality_columns.groups[:, programs],
            control=control,
            pairs=market_pairs([column.pair for column in utility], roster),
            available=roster.available,
            outside=Outside(_stack_rows([*outside.values()], residents), origin)
            if outside
            else None,
        )

    rosters = sample.rosters
    if not sample.has_resident_ids:
        place_keys = [column.place.resident_keys for column in utility if column.place]
        pair_keys = [key for c in utility if c.pair for key in c.pair.location_keys("resident")]
        choices = tables.choices
        origins = [choices.tables[role].resident.codes for role in choices.restrictions]
        traits = [*origins, *pair_keys, *x.values(), group, *place_keys]
        rosters = [_sorted_by(roster, traits) for roster in rosters]
        rosters = [replace(roster, available=choices.available(roster)) for roster in rosters]
    check_memory((column.pair for column in utility), rosters)
    markets = [build_market(roster) for roster in rosters]
    signs = _signs(spec, list(human_capital)) if human_capital else {}
    estimated = [market for market in markets if market.name not in held_out]
    indices = fit_indices(estimated, signs) if fitted is None else fitted.indices
    if indices.suits(markets[0]):  # or else the caller refuses these tables, for their other terms
        markets = [indices.added_to(market) for market in markets]
    return Design(
        markets=[market for market in markets if market.name not in held_out],
        layout=layout,
        human_capital=list(human_capital),
        groups=groups,
        utility=names,
        resident_traits=list(x),
        program_traits=[*z, *(f"{name}^2" for name in squared)],
        signs=signs,
        relative_to=_term_index(spec.relative_to, names, "spec.relative_to"),
        salary=salary,
        salary_varies=salary_varies,
        held_out=[market for market in markets if market.name in held_out],
        rosters={roster.name: roster for roster in rosters},
        terms=utility,
        columns=columns,
        first_stage=first_stage,
        outside=list(outside),
        indices=indices,
        quality_columns=quality_columns,
    )


def human_capital_terms(tables: Tables, spec: Spec) -> dict[str, Floats]:
    """Evaluate ``spec.human_capital``. There are no terms if the order of choice is observed."""
    if spec.human_capital is None and spec.priority is None:
        raise InputError(
            "The key 'spec.human_capital' is missing: add it. If residents chose in a known "
            "order, name that column in spec.priority instead."
        )
    if spec.human_capital is None:
        return {}
    return tables.one_sided(spec.human_capital, "spec.human_capital", "resident")


def outside_terms(tables: Tables, spec: Spec) -> dict[str, Floats]:
    """Evaluate ``spec.outside_option``, which has an intercept unless it says ``0 +``."""
    if spec.outside_option is None:
        return {}
    matrix = table_design(tables.residents, spec.outside_option, "spec.outside_option")
    return dict(zip(matrix.names, matrix.values.T, strict=True))


def _refuse_resident_terms(utility: Sequence[Column], has_outside_option: bool) -> None:
    """Refuse a utility term that is the same at every program."""
    for column in utility:
        if not (column.program.name or column.place or column.pair):
            outside = "If it bears on whether she matches at all, move it to spec.outside_option. "
            raise InputError(
                f"spec.utility: {column.name} cancels within a market, because a resident has it "
                f"whichever program she picks. {outside if has_outside_option else ''}Interact it "
                f"with a program column, as in rural:{column.name}, or remove it. Note that a*b "
                "stands for a + b + a:b."
            )


def _sorted_by(roster: Roster, traits: Sequence[Floats | Ints]) -> Roster:
    """Sort a market's residents by their program and their traits, for a table without ids.

    Draws go to residents by position, which must not depend on the order of the user's rows.
    """
    order = np.lexsort([*(trait[roster.resident_rows] for trait in traits), roster.assignment])
    return replace(
        roster, resident_rows=roster.resident_rows[order], assignment=roster.assignment[order]
    )


def _stack_rows(columns: Sequence[Floats], rows: Ints) -> Floats:
    """Return (columns, rows): the given rows of each column."""
    return np.array([column[rows] for column in columns]).reshape(len(columns), len(rows))


def _place_keys(utility: Sequence[Column], roster: Roster) -> tuple[Ints, Ints]:
    """Return `Market.resident_keys` and `Market.program_keys`."""
    residents = np.zeros((len(utility), len(roster.resident_rows)), dtype=np.int32)
    programs = np.zeros((len(utility), len(roster.program_rows)), dtype=np.int32)
    for term, column in enumerate(utility):
        if column.place:
            residents[term] = column.place.resident_keys[roster.resident_rows]
            programs[term] = column.place.program_keys[roster.program_rows]
    return residents, programs


def _variance_groups(residents: Table, spec: Spec) -> tuple[list[str], Ints]:
    """Return the groups' names, reference first, and the index of each resident's group.

    The reference is the largest group, unless the user names one.
    """
    column, chosen = spec.human_capital_sd_by, spec.human_capital_sd_reference
    if column is None:
        if chosen is not None:
            raise InputError("spec.human_capital_sd_reference needs spec.human_capital_sd_by.")
        return [""], np.zeros(len(residents), dtype=np.int64)
    labels = residents.labels(column)
    levels = sorted_levels(labels, residents, column)
    reference = max(levels, key=Counter(labels).__getitem__) if chosen is None else as_label(chosen)
    if reference not in levels:
        raise InputError(
            f"spec.human_capital_sd_reference: {residents.source}, column {column!r}, has no "
            f"{reference!r}. {suggest(reference, levels)}"
        )
    groups = [reference, *(level for level in levels if level != reference)]
    codes = {name: code for code, name in enumerate(groups)}
    return groups, np.array([codes[label] for label in labels])


def _random_terms(texts: Sequence[str], utility: Sequence[Column]) -> list[int]:
    """Return the indices of the utility terms that have a random coefficient."""
    key = "spec.random_coefficients"
    chosen: set[int] = set()
    for term in (term for text in texts for term in parse(text, key, has_years=True)):
        name = term_name(term)
        factors = {factor.text for factor in term}
        found = [t for t, c in enumerate(utility) if {f.text for f in c.term} == factors]
        if not found:
            raise InputError(
                f"{key}: {name} is not a term of spec.utility. Add it there, and fix it at 0 if "
                f"tastes should average zero. {suggest(name, (term_name(c.term) for c in utility))}"
            )
        chosen.update(found)
    return sorted(chosen)


def _resident_traits(
    human_capital: dict[str, Floats], optional: dict[str, Floats], utility: Sequence[Column]
) -> dict[str, Floats]:
    """Collect every resident characteristic in the model, for the moments.

    The `optional` ones are the variance groups' indicators and the outside option's terms. Each is
    left out if the other traits already span it, as they do when it is in human capital too.
    """
    traits = human_capital | {
        c.resident.name: c.resident.values for c in utility if c.resident.name
    }
    stacked = centred(np.array([*traits.values(), *optional.values()]))
    spanned = dependent_columns(stacked.T, 1e-9)
    numbered = enumerate(optional.items(), len(traits))
    return traits | dict(item for position, item in numbered if position not in spanned)


def _salary_varies(
    tables: Tables, utility: Sequence[Column], salary: int, random: list[int]
) -> bool:
    """Return whether salary has a random coefficient, or enters more than one term.

    A salary term that is not linear in one program column raises `InputError`.
    """
    read = [column.reads for column in utility]
    term = utility[salary]
    linear = len(read[salary]) == 1 and not (term.resident.name or term.place or term.pair)
    if linear:
        raw = tables.one_sided(f"`{min(read[salary])}`", "spec.salary", "program")
        both = centred(np.array([*raw.values(), term.program.values]))
        linear = len(raw) == 1 and 1 in dependent_columns(both.T, 1e-9)
    if not linear:
        raise InputError(
            f"spec.salary: {term.name} is not linear in one program column, so dividing by its "
            "coefficient would not give dollars. Use spec.relative_to for ratios to it."
        )
    return salary in random or sum(bool(read[salary] & names) for names in read) > 1


def _signs(spec: Spec, names: list[str]) -> dict[int, int]:
    """Return `Design.signs`. Unless the user restricts a term, more of the first is better."""
    positive = _term_index(spec.positive, names, "spec.positive")
    negative = _term_index(spec.negative, names, "spec.negative")
    if positive is not None and positive == negative:
        raise InputError(
            f"spec.positive and spec.negative both name {names[positive]}. Keep spec.positive if "
            "programs prefer more of it, and spec.negative if they prefer less."
        )
    signs = {term: sign for term, sign in [(positive, 1), (negative, -1)] if term is not None}
    return signs or {0: 1}


def _term_index(text: str | None, names: list[str], key: str) -> int | None:
    """Return the index of the term that the user named, whatever the spacing or backticks."""
    if text is None:
        return None
    if text in names:
        return names.index(text)
    bare = ["".join(name.replace("`", "").split()) for name in (text, *names)]
    if bare[0] not in bare[1:]:
        raise InputError(f"{key}: {text!r} is not a term of its formula. {suggest(text, names)}")
    return bare[1:].index(bare[0])
