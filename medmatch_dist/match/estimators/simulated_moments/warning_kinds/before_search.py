"""The warnings about the choice of moments, which are known before the search."""

from medmatch_dist.warning import Section, WarningKind

_SPECIFICATION = Section("match", "The specification")

FEW_PROGRAMS = WarningKind(
    code="match-few-programs",
    section=_SPECIFICATION,
    title="Few programs for the moments",
    message="There are only {programs} programs for {moments} moments, so the weight matrix is "
    "noisy and can bias the estimates. Select fewer moments under [moments].",
    meaning="There are fewer than five programs with seats for each moment. The moments' weights "
    "are estimated by resampling programs, so they are then imprecise.",
    can_report="Yes, if the estimates change little with fewer moments.",
    advice="Use `moments.exclude`, or give fewer `moments.resident_traits` or "
    "`moments.program_traits`.",
)

UNEQUAL_MARKETS = WarningKind(
    code="match-unequal-markets",
    section=_SPECIFICATION,
    title="Markets of very different sizes",
    message="Markets have from {fewest} to {most} residents but count equally, so the small ones "
    'add much noise. Consider moments.market_weights = "residents".',
    meaning="The largest market has over five times the residents of the smallest, and "
    '`moments.market_weights` is `"equal"`.',
    can_report="Yes. The estimates are only less precise than they could be.",
)

ONLY_SORTING = WarningKind(
    code="match-only-sorting-moments",
    section=_SPECIFICATION,
    title="Only sorting moments",
    message="Only sorting moments are in use, and they barely separate the two sides' "
    "preferences. Add the within or peer family under [moments].",
    meaning="Sorting alone cannot tell residents' preferences from programs'. That takes the "
    "moments that compare residents of one program.",
    can_report="Only as a demonstration of that problem.",
    advice='Add `"within"` or `"peer"` to `moments.families`, and check `moments.include` and '
    "`moments.exclude`.",
)

FEW_REPLICATES = WarningKind(
    code="match-few-replicates",
    section=_SPECIFICATION,
    title="Too few replicates for the moments",
    message="estimate.replicates is {replicates} for {moments} moments, so their estimated "
    "variance is singular. The standard errors are noisy, and the test of fit is absent or "
    "unreliable. Raise it to {enough} or more.",
    meaning="The moments' variance is estimated from no more replicates than there are moments.",
    can_report="The estimates, but not the standard errors or the test of fit.",
    advice="Set `estimate.replicates` to at least ten times the number of moments.",
)
