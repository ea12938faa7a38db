"""The warnings about the match model's tables and its specification."""

from medmatch_dist.warning import Section, WarningKind

_TABLES = Section(
    "match",
    "Residents, programs and pairs",
    "These warnings are known before the search, so `medmatch check` lists them.",
)
_SPECIFICATION = Section("match", "The specification", "These too are known before the search.")
_ORDER = Section("order", "The data and the estimate")

MARKET_LEFT_OUT = WarningKind(
    code="match-market-left-out",
    section=_TABLES,
    title="A market with no matches",
    message="Market {market!r} {has_both_sides}",
    parts={
        "has_both_sides": {
            False: "has no matches and is left out. Check its label.",
            True: "is left out, because none of its residents has a program. If their programs "
            "are known, fill them in.",
        }
    },
    meaning="No resident is matched to any program of this market. Often its label is written "
    "differently in the two tables.",
    can_report="Yes, as an estimate from the other markets.",
    advice="Or remove the market from both tables.",
)

UNMATCHED = WarningKind(
    code="match-unmatched-residents",
    section=_TABLES,
    title="Unmatched residents",
    message="{count} residents have no program, and are taken to have {reason}. If their program "
    "is merely unknown, remove their rows, and lower the capacities to the seats that were left "
    "for the others.",
    parts={
        "reason": {
            "full": "lost out to better ones in a full market",
            "restricted": "lost out to better ones at every program that was available to them",
            "outside": "preferred the outside option to every seat that was still open to them",
        }
    },
    meaning="Some residents have a blank program, which the model reads as an outcome of the match "
    "and not as a missing value. The second reason is given when choices are restricted, and the "
    "third when `spec.outside_option` is set.",
    can_report="Yes, if those residents took part and were left unmatched.",
    advice="If you remove residents, their seats must go too, or they look as if everyone had "
    "refused them. If the market was full, set each capacity to the number of residents who "
    "remain.",
)

STAND_IN_PROGRAM = WarningKind(
    code="match-program-for-unmatched",
    section=_TABLES,
    title="A program that stands for the unmatched",
    message="{table} has a program called {program!r}, which is estimated like any other. If it "
    "stands for the unmatched, remove its rows, and leave those residents' program blank.",
    meaning="Some residents are matched to a program whose id is a usual word for having none.",
    can_report="Only if it is a real program.",
    advice="To blank those cells, list its id under the residents' `missing_codes`. If they could "
    "have had a seat, set `spec.outside_option`.",
)

NOBODY_DECLINES = WarningKind(
    code="match-nobody-declines",
    section=_TABLES,
    title="Nobody is seen to decline a seat",
    message="No unmatched resident could have had a seat that stayed empty, so all of them may "
    "simply have lost out. The data then say little about the outside option, whose value may be "
    "far lower than its estimate. Consider removing spec.outside_option.",
    meaning="`spec.outside_option` is set, but every seat that was available to an unmatched "
    "resident was filled.",
    can_report="Not the value of the outside option, or any welfare figure that rests on it.",
    advice="First check that the capacities are the seats that were offered, and not those that "
    "were filled.",
)

NO_PARTNER = WarningKind(
    code="match-no-available-partner",
    section=_TABLES,
    title="A resident or a program with no available partner",
    message="{table}, {rows}: {side}, so the row says nothing about preferences. Check the pairs "
    "table.",
    parts={
        "side": {
            "resident": "no program with seats is available to the resident",
            "program": "the program has seats, but is available to nobody",
        }
    },
    meaning="The column of the pairs table that restricts choices rules out every partner of these "
    "rows.",
    can_report="Yes, if the restrictions are right.",
    advice="Check the column that `columns.available` names, in which 1 means available. Correct "
    "it, or remove the rows.",
)

UNKNOWN_ID = WarningKind(
    code="match-pair-with-unknown-id",
    section=_TABLES,
    title="Pairs with an unknown id",
    message="{place}: the {side}s' table has no such {side} in that market, so these rows are not "
    "used. If the {side} took part in the match, add a row there or correct the id.",
    meaning="Some rows of the pairs table name a resident, or a program, that its own table lacks "
    "in that market.",
    can_report="Yes, if you left those residents or programs out on purpose.",
)

UNUSED_TABLE = WarningKind(
    code="match-unused-table",
    section=_TABLES,
    title="A table of pairs or distances that is not used",
    message="{table} changes no estimate, because spec.utility reads none of its columns. Add its "
    "covariates ({has_covariates}) there, name the column that restricts choices in "
    "columns.available, or keep the table for analyses alone.",
    parts={"has_covariates": {True: "{columns}", False: "it has none"}},
    meaning="The job gives `data.pairs` or `data.distances`, but no term of utility reads it and "
    "it restricts no choice.",
    can_report="Yes, as a model without that table.",
)

SHARED_NAME = WarningKind(
    code="match-column-in-both-tables",
    section=_TABLES,
    title="A column name that both tables have",
    message="{expression} is read from {table} alone, which has all its columns, but {other_table} "
    "has {column!r} too. Write {other_side}.{column} if that one is meant, or else "
    "{side}.{column}.",
    meaning="One table has every column of an expression, and the other table also has one of "
    "them. The expression is read from the first alone, so it does not vary by pair.",
    can_report="Not if you meant it to compare a resident with a program.",
    advice="Put `resident.` or `program.` before the name.",
)

UNKNOWN_PREVIOUS_MARKET = WarningKind(
    code="match-unknown-previous-market",
    section=_TABLES,
    title="An unknown market in the competitors' salary",
    message="prepare.previous names {markets}, but no program is in such a market. Write each "
    "market as the programs' table does.",
    meaning="The key `previous` of a `competitor_salary` step names a market that the programs' "
    "table lacks. Programs whose previous market is absent get no value.",
    can_report="Yes, if that market is absent on purpose, as the one before your first may be.",
)

NO_COMPETITOR_SALARY = WarningKind(
    code="match-no-competitor-salary",
    section=_TABLES,
    title="The competitors' salary is always missing",
    message="{column} is always missing, as no market has competitors in the year before it. If "
    "the markets are not consecutive years, give prepare.previous.",
    meaning="A `competitor_salary` step found no program with nearby competitors in the previous "
    "market.",
    can_report="The column cannot be used. An estimate that does not read it is unaffected.",
    advice="Also check that the areas are written alike in every market.",
)

RANK_AS_SCORE = WarningKind(
    code="match-rank-as-score",
    section=_SPECIFICATION,
    title="A rank is taken to rise with human capital",
    message="{term} looks like a rank, and by default a higher value is taken to be better. If 1 "
    'is best, every preference is reversed: set spec.negative = "{term}". If higher is better, set '
    'spec.positive = "{term}" to say so.',
    meaning="The matches cannot show which end of a ranking is the top, so the first term of human "
    "capital is assumed to raise it. You gave no sign, and that term has a word such as rank, "
    "position, order or place in its name, or runs in steps of 1 in every market.",
    can_report="Not until you have checked the direction. The wrong one reverses both sides' "
    "preferences and hardly worsens the fit.",
)

WEAK_INSTRUMENT = WarningKind(
    code="match-weak-instrument",
    section=_SPECIFICATION,
    title="A weak instrument",
    message="The instrument is weak: its clustered F is {statistic:.3g}, under {limit:g}. The "
    "salary coefficient and all dollar values may be biased, and their intervals too narrow. Find "
    "a stronger instrument, or compare with a run that has none.",
    meaning="In the first stage for salary, the F statistic of `spec.instruments` is below 10, or "
    "cannot be computed. The table `first_stage_tests` has the statistic.",
    can_report="Not the salary coefficient or any dollar value, unless you give the F statistic "
    "and a run without instruments beside them.",
)

HETEROSKEDASTIC = WarningKind(
    code="match-heteroskedastic-first-stage",
    section=_SPECIFICATION,
    title="A heteroskedastic first stage",
    message="The first stage's residuals are heteroskedastic in market {markets}, but the control "
    "function needs them independent of the program terms and instruments. Try other forms of "
    "those terms.",
    meaning="A test of constant variance in `first_stage_tests` has a p-value below 0.01 divided "
    "by the number of such tests.",
    can_report="With that caveat. The correction for endogenous salaries may be incomplete, which "
    "affects dollar values.",
    advice="Try logs or more terms in `spec.utility` and `spec.instruments`, and see whether the "
    "salary coefficient moves.",
)

NO_CAPACITY = WarningKind(
    code="order-no-capacity",
    section=_ORDER,
    title="No capacity column",
    message="There is no capacity column, so each program is taken to have closed when its last "
    "resident chose it. If some had seats to spare, later residents had options that the "
    "likelihood leaves out, and the estimates are biased. Give the seats that were offered.",
    meaning="The programs' table gives no capacities, so every program is treated as full. A "
    "capacity column that merely counts the residents has the same effect, and gets a note.",
    can_report="Only if every program did fill.",
    advice="Add a column `capacity`, or name yours in `columns.capacity`.",
)

SINGLE_SEATS = WarningKind(
    code="order-single-seats",
    section=_ORDER,
    title="Every program has one seat",
    message="No program has more than one seat, so the data say little about the spread of the "
    "program effects, or about the level of the coefficients. Rely on their ratios.",
    meaning="With one resident in each program, a program's unobserved quality is hard to tell "
    "from that resident's own taste.",
    can_report="The table `ratios`, yes. Not the levels, or `program_sd:unobserved`.",
    advice="If several rows are seats of one program, merge them into one row with that capacity.",
)
