"""The warnings of the access model's analyses."""

from medmatch_dist.warning import Section, WarningKind

_ANALYSES = Section(
    "access",
    "Analyses",
    "Each of these is printed after the name of [its analysis](../how-to/access-analyses.md).",
)

USES_UNIDENTIFIED = WarningKind(
    code="access-uses-unidentified",
    section=_ANALYSES,
    title="An analysis uses parameters that are not identified",
    message="Some parameters are not identified. They are held at arbitrary values, on which "
    "these figures may depend. Remove those terms.",
    meaning="The estimate has [parameters with no standard "
    "error](#parameters-that-are-not-identified), and the analysis does not vary them.",
    can_report="Only figures that stay the same when you give those parameters other values in "
    "the analysis's key `parameters`.",
)

POOR_FIT = WarningKind(
    code="access-poor-fit",
    section=_ANALYSES,
    title="The shares without care are not reproduced",
    message="The model does not reproduce the share without care ({sample}). It misses by more "
    "than chance explains, and by over {points:g} percentage points, in {rows}. Likely causes: a "
    "term that the formulas lack; wrong capacities or counts; parameters that come from other "
    "markets or years. Until it fits, do not rely on losses of access for those patients.",
    meaning="A row of `fit` or `fit_bins` is further from its prediction than binomial chance "
    "would take any row in 1 of 200 samples. That allows for the estimate's dispersion and, in "
    "held-out markets, for its error. Bins are numbered from the lowest prediction.",
    can_report="Yes, as a failed check. Not the losses of access of the patients that it names.",
    advice="Check those markets' capacities and counts. Use `by` to find which patients are "
    "missed, and add terms for them.",
)

NO_SUPPLY_DECOMPOSITION = WarningKind(
    code="access-no-supply-decomposition",
    section=_ANALYSES,
    title="The decomposition by supply is left out",
    message="{error} It is left out.",
    meaning="The second table of a `decomposition` moves physicians, so every term must be known "
    "in every location. The first sentence says what is lacking. There may be no "
    "`data.distances`, a term may read the pairs table, the pairs table may rule out pairs that "
    "the distances allow, or a location may lack a column.",
    can_report="Yes. The first table, of capacity and choice sets, is unaffected.",
    advice="If you need the second table, make the change that the warning names.",
)

NOT_A_SHARE = WarningKind(
    code="access-not-a-share",
    section=_ANALYSES,
    title="A new physician has a value that nobody has",
    message="No physician has {column} {value:g}, and a term compares that column with a value, "
    "so it is not read as a share. Give {low:g} or {high:g} in analysis.physician.",
    meaning="The key `physician` gives another value to a column that has only two. A term such "
    "as `I(female == 1)` is then simply true or false, and not an average of the two.",
    can_report="Not as the result for a mix of the two kinds.",
    advice="Run the analysis once with each value.",
)

TRAIT_OF_LOCATION = WarningKind(
    code="access-trait-of-location",
    section=_ANALYSES,
    title="A physician's column seems to describe her location",
    message="All physicians of a location have the same {column!r}, but the illustrative "
    "physician has the usual value wherever the patient lives. If the column describes a "
    "location, list it in spec.place.",
    meaning="The analysis `rejection` puts a physician in each patient's own location. Only the "
    "columns in `spec.place` change when she moves, and this one looks as if it should.",
    can_report="Not if the column describes the location.",
    advice="If it is her own trait, give its value in the analysis's key `physician`.",
)

ID_IN_SEVERAL_MARKETS = WarningKind(
    code="access-id-in-several-markets",
    section=_ANALYSES,
    title="One physician's id is in several markets",
    message="Some physicians' ids, such as {id!r}, are in several markets of one year. Each id is "
    "taken to be one person. If the markets number their physicians separately, give every person "
    "an id of her own.",
    meaning="`panel_regressions` has one effect and one cluster for each id, whatever the market.",
    can_report="Only if each such id is one person.",
    advice="For example, put the market before each id.",
)

FEW_CHANGERS = WarningKind(
    code="access-few-changers",
    section=_ANALYSES,
    title="A term changes for few physicians",
    message="{term} changes over time for only {count} of the physicians, so its clustered "
    "standard error may be far too small. Use more years or markets, or merge rare categories.",
    meaning="In `panel_regressions`, only physicians for whom a term changes inform its "
    "coefficient, and there are fewer than 10.",
    can_report="The coefficient with that count, but not its standard error.",
)

SPANNED_TERM = WarningKind(
    code="access-spanned-term",
    section=_ANALYSES,
    title="A term has no variation of its own",
    message="The effects span {term}, so it has no estimate: the effects of physicians and years, "
    "with the other terms, explain it fully. Remove it from analysis.terms, or add years in which "
    "it changes.",
    meaning="In `panel_regressions`, the term is collinear with the rest. Usually it never "
    "changes for any physician, or changes alike for all, as age does.",
    can_report="The other terms, yes.",
)
