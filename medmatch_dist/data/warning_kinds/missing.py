"""The warnings about missing values, and about the codes that stand for them."""

from medmatch_dist.warning import Section, WarningKind

_CODES = Section(
    "input",
    "Missing codes",
    "Surveys often write a number such as -99 for a missing value. Two keys of a table settle "
    "what such a value means: `missing_codes` says that it is missing, and `not_missing` says "
    "that it is real. [Handle missing values](../how-to/missing-values.md#missing-codes) shows "
    "how to give them.\n\n"
    "In a column with value labels, as from Stata or SPSS, two cases are refused when the column "
    "is read as numbers. In the first, only some values have a label. In the second, all have "
    'one, and a value with a label like "Refused" or "Don\'t know" stands apart from the scale.',
)

MISSING_CODE = WarningKind(
    code="input-missing-code",
    section=_CODES,
    title="A number that looks like a missing code",
    message="{place}: the value is {value}, while all others are from {low:g} to {high:g}. It "
    "looks like a code for a missing value, and is used as a number. If it is a code, "
    "{how_to_declare_it}. If it is real, list it under not_missing instead.",
    meaning="The column holds a usual code, such as -9, -99, 99, 998, 9999, 999.9 or -666666666, "
    'and that value stands apart from all the others. A value with a label like "Refused" also '
    "draws this warning if it is next to the scale, or if the column is only compared with a "
    "number. A comparison that sets the code apart, such as `I(x == -99)`, draws none. A code "
    "that lies among or near the true values, such as 99 in a column of ages up to 90, cannot be "
    "detected. With `report.min_cell` the range is left out.",
    can_report="Not if the value is a code. A few such rows can decide a coefficient.",
    advice="The warning shows how to list the value under `missing_codes`, in a job or in Python.",
)

MISSING_CODE_AS_ID = WarningKind(
    code="input-missing-code-as-id",
    section=_CODES,
    title="An id that looks like a missing code",
    message="{place}: the id {id} looks like a code for a missing value, and all rows that hold "
    "it count as one. Fill it in or, if it is real, {how_to_declare_it}.",
    meaning="A column of ids holds -9, -99 or a longer run of nines, and no other negative id.",
    can_report="Not if it is a code, because unrelated rows then form one market, cluster or "
    "person.",
)

MISSING_CODE_COMPARED = WarningKind(
    code="input-missing-code-compared",
    section=_CODES,
    title="A missing code on both sides of a comparison",
    message="{comparison} has {value} on both sides, which looks like a code for a missing value "
    "and counts as the same. Give each side a code of its own.",
    meaning="Two columns that a formula compares both hold -9, -99 or the like. Two unknown "
    "places then count as the same place.",
    can_report="Not that term's coefficient.",
    advice="You can also list the code under `missing_codes`.",
)

NON_ANSWER = WarningKind(
    code="input-non-answer",
    section=_CODES,
    title="A non-answer that is fitted as a category",
    message="{place}: {value} is labelled {label!r}, and is fitted as a category of its own. To "
    "keep it so, write {category}. If it means a missing value, {how_to_declare_it}.",
    meaning="A labelled column with three or more values is used as a category without `C()`, and "
    'one label reads like "Refused" or "Don\'t know".',
    can_report="Yes, if you want those rows to have a coefficient of their own.",
)

_VALUES = Section("input", "Missing values")

ROWS_DROPPED = WarningKind(
    code="input-rows-dropped",
    section=_VALUES,
    title="Rows are dropped",
    message="Rows are dropped for missing values: {counts}.{lost_capacity} Estimates can be biased "
    "if those rows differ from the rest. See the table 'dropped'.",
    parts={"lost_capacity": {True: " Capacity fell by {seats:,.10g} with them.", False: ""}},
    meaning='The job has `data.missing = "drop"`, and some rows lack a value that the model reads. '
    "The sentence on capacity appears only if capacity was removed with them.",
    can_report="Yes, with the counts, if whether a value is missing is unrelated to the outcome.",
    advice="If many rows go because of one column, compare with a run that leaves that column out.",
)
