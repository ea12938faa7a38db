"""The warnings about missing values, and about the codes that stand for them."""

from medmatch_dist.warning import Section, WarningKind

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
