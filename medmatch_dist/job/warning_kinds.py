"""The warnings about a run folder."""

from medmatch_dist.warning import Section, WarningKind

_SAVED = Section("running", "Saved runs and reports")

CORRECTED_SINCE = WarningKind(
    code="run-corrected-since",
    section=_SAVED,
    title="A saved run has been corrected since",
    message="medmatch {version} saved this run, and some of its results have been corrected "
    "since. CHANGELOG.md says which: see {corrections}. To compute them again, run the job with "
    "--overwrite, or from Python with overwrite=True.",
    meaning="The folder comes from a version with known errors in this kind of job. The saved "
    "numbers are shown unchanged. The warning is added wherever the folder is read, and is not in "
    "`result.json`. A run with the step `expected` gets it even if its people had no weights, and "
    "is then unaffected. Likewise a run of several markets may get it although nobody recurs.",
    can_report="Only the results that the changelog does not list as corrected.",
    advice="You can also run the job into another folder.",
)

OTHER_TABLES = WarningKind(
    code="run-other-tables",
    section=_SAVED,
    title="A release has other files beside it",
    message="The folder's tables/ also holds {files}, which this result did not write. min_cell "
    "has not considered them, and they could give a hidden figure away. Remove them, or write the "
    "release to a new folder.",
    meaning="The folder held tables already, from an earlier release or of your own. medmatch "
    "does not delete them.",
    can_report="The numbers are right. Do not release the folder as it is.",
)
