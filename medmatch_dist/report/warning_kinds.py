"""The warnings about labels, and about what `min_cell` can and cannot hide."""

from medmatch_dist.warning import Section, WarningKind

_REPORTS = Section("running", "Saved runs and reports")

UNKNOWN_LABEL = WarningKind(
    code="run-unknown-label",
    section=_REPORTS,
    title="A label names nothing",
    message="report.labels: no table has the name {name!r}. {suggestion}",
    meaning="A key of `report.labels` is not the name of any row or column, so that label is not "
    "used. In a job this is a warning at the end of the run, because some names are known only "
    "then. In `medmatch report` it is an error.",
    can_report="Yes. No number is affected.",
    advice="Correct the key, and run the job again into the same folder. Nothing is estimated "
    "again.",
)

ALL_ROWS_BLANK = WarningKind(
    code="run-all-rows-blank",
    section=_REPORTS,
    title="An earlier run's rows are all blank",
    message="min_cell has blanked every row of {tables}, because this run was saved without a "
    "record of how its rows overlap, and any of them could give a hidden figure away. Run its job "
    "again into the same folder with report.min_cell set. That computes the analyses again, but "
    "not the estimate, and hides far less.",
    meaning="You asked to [hide small "
    "cells](../how-to/confidential-data.md#runs-from-earlier-versions) in a run that was saved "
    "before version 0.6.0, and it has some.",
    can_report="Yes, what is left of it.",
)

OWN_ROWS_UNCHECKED = WarningKind(
    code="run-own-rows-unchecked",
    section=_REPORTS,
    title="Your own analysis could give a blank away",
    message="min_cell cannot tell which people are in the rows of {tables}, which your own "
    "analysis made. Its small rows are blank. Check that its other rows do not give away a blank, "
    "there or in another table, or leave it out of a release.",
    meaning="Some rows of the run are hidden, and a table of [your own "
    "analysis](../how-to/own-analyses.md) counts people. One of its rows could be a total, or a "
    "row that another table hides.",
    can_report="The numbers are right. Do not release that table unchecked.",
    advice="To leave it out, run the job into a new folder without that analysis.",
)

RARE_TERMS_SHOWN = WarningKind(
    code="run-rare-terms-shown",
    section=_REPORTS,
    title="Rare categories cannot be hidden",
    message="min_cell cannot hide the coefficients of rare categories, because this run was saved "
    "without their counts. Run its job again into the same folder with report.min_cell set, which "
    "adds them and estimates nothing.",
    meaning="You asked to [hide small cells](../how-to/confidential-data.md#small-cells) in a run "
    "that was saved before version 0.4.0. A coefficient that rests on a few people is still shown.",
    can_report="The numbers are right, but do not release the report as it is.",
)
