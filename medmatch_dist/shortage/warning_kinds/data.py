"""The warnings about the specification and the data, which come before the search."""

from medmatch_dist.warning import Section, WarningKind

_QUANTITY = Section(
    "shortage",
    "The quantity and the wage",
    "Elasticities and totals are given in people, so medmatch must know which part of "
    "`spec.quantity` counts people. The warnings of this section and the next come before the "
    "search, so `medmatch check` lists them.",
)

PEOPLE_GUESSED = WarningKind(
    code="shortage-people-guessed",
    section=_QUANTITY,
    title="The count of people is a guess",
    message="{count} is taken to count people, in elasticities and totals. Set spec.people to "
    "that to confirm it, or to one of {columns}.",
    meaning="The quantity rises with several columns, and their sum or product is taken for the "
    "number of people.",
    can_report="Yes, if the guess is right. It would be wrong for `fte * hours`.",
)

PEOPLE_UNCLEAR = WarningKind(
    code="shortage-people-unclear",
    section=_QUANTITY,
    title="The count of people is unclear",
    message="It is not clear which part of {quantity} counts people, so there are no elasticities "
    "and no totals in people. Set spec.people to that part. The rest of the quantity must not "
    "read the wage.",
    meaning="No single part of the quantity looks like a count of people, or the wage changes the "
    "quantity even when that count stays the same.",
    can_report="The coefficients and the excess demand, in the quantity's own units.",
)

NO_TOTALS_IN_PEOPLE = WarningKind(
    code="shortage-no-totals-in-people",
    section=_QUANTITY,
    title="The quantity cannot be converted to people",
    message="{quantity} cannot be turned back into {count} at every value that demand and supply "
    "may take, so there are no totals in people. For those, set spec.quantity to {count} or its "
    "log.",
    meaning="The quantity has an upper bound, as a share does, or reads the count of people "
    "twice. The side that is not observed can then take values that match no number of people.",
    can_report="Yes, in the quantity's own units.",
)

LOGGED_COLUMN = WarningKind(
    code="shortage-logged-column",
    section=_QUANTITY,
    title="A column seems to be logged already",
    message="{column} {sign}. Elasticities and totals take {column} for a level. If it is a log "
    "or is centred, use the original column in {keys}, and take any log in the job.",
    parts={
        "sign": {"negative": "has negative values", "log": "looks like the log of {other_column}"},
        "keys": {"quantity": "spec.quantity", "wage": "spec.wage and the formulas"},
    },
    meaning="The column of people or of wages has negative values, or is almost perfectly "
    "correlated with the log of another column. A logged column with neither sign cannot be "
    "detected.",
    can_report="If it is a log, not the elasticities or the totals.",
    advice="Give the level, and write `log(fte)` or `log(wage)` in the job.",
)

WAGE_JUMPS = WarningKind(
    code="shortage-wage-jumps",
    section=_QUANTITY,
    title="A term jumps with the wage",
    message="The elasticities leave out the jumps in {terms}, which have no slope. Use a smooth "
    "function of the wage.",
    meaning="A term holds a comparison that reads the wage. An elasticity is a derivative, so it "
    "misses the step.",
    can_report="The coefficients and the totals, yes. The elasticities hold only between the "
    "steps.",
    advice="Use a smooth term, such as `log(wage)`, in `spec.demand` and `spec.supply`.",
)

FITTED_WAGES = WarningKind(
    code="shortage-fitted-wages",
    section=_QUANTITY,
    title="Fitted wages are biased",
    message='spec.first_stage = "fitted" puts predicted wages in place of wages, as the paper '
    "does. The wage's residual then enters the errors of both sides, which biases the estimates "
    "and the totals even if wages are exogenous. Report spec.first_stage = true.",
    meaning='This is given whenever `spec.first_stage` is `"fitted"`.',
    can_report="Only as a comparison with the paper's method.",
    advice="`spec.first_stage = true` keeps the wage and adds its residual as a control.",
)

_INDICATORS = Section(
    "shortage",
    "Indicators, surveys and clusters",
    "An *indicator* is a column that rises with shortage, such as the share of practices that "
    "want to hire.",
)

RELATIVE_EXCESS = WarningKind(
    code="shortage-relative-excess",
    section=_INDICATORS,
    title="A relative excess is divided by the population",
    message="The indicators' equation divides the excess of {quantity} by {population}, although "
    "that excess is not proportional to {count}. For a log or a rate, unset spec.population.",
    meaning="The excess of a log or of a rate is already relative to the market's size, and "
    "`spec.population` divides it by that size again.",
    can_report="No, unless you mean indicators to respond less in larger markets.",
)

DOMINANT_INDICATOR = WarningKind(
    code="shortage-dominant-indicator",
    section=_INDICATORS,
    title="One indicator decides their mean",
    message="{indicator} varies over {ratio:g} times as much as another indicator, so it decides "
    'their mean. Put them in one unit, or set spec.combine = "joint".',
    meaning='`spec.combine` is `"mean"`, and one indicator\'s standard deviation is over ten '
    "times another's.",
    can_report="Yes, but in effect it uses that indicator alone.",
)

LARGE_SURVEY_WEIGHT = WarningKind(
    code="shortage-large-survey-weight",
    section=_INDICATORS,
    title="A very large survey weight",
    message="The largest survey weight is {ratio:.0f} times the mean, so one answer can decide a "
    "market's values. No weight is trimmed. Give survey.response fewer or coarser terms.",
    meaning="After the correction for non-response, some weight is over ten times its year's "
    "mean. The table `response_weights` summarises them.",
    can_report="Yes, if the estimates change little with a simpler model of response.",
    advice="To make a term of `survey.response` coarser, merge its rare categories.",
)

TOO_FEW_TO_CLUSTER = WarningKind(
    code="shortage-too-few-to-cluster",
    section=_INDICATORS,
    title="Too few regions to cluster by",
    message="The markets have only {number} values of {column!r}, too few to cluster by, so the "
    "standard errors take all markets as independent. If what is not observed of a region lasts, "
    "they are too small. Add C({column}) to spec.demand and spec.supply, which takes up what "
    "lasts.",
    meaning="Markets recur in several years, but there are fewer than 5 of them, and you left "
    "`estimate.standard_errors` out.",
    can_report="The estimates. The errors and intervals hold only if each year is a fresh draw.",
    advice="The indicators take up what is constant in a region, and not what fades from year to "
    'year. Once you have added them, `standard_errors = "hessian"` ends this warning.',
)

FEW_CLUSTERS = WarningKind(
    code="shortage-few-clusters",
    section=_INDICATORS,
    title="Few clusters",
    message="{number} clusters are few, so the standard errors may be too small. Compare the "
    "columns of the table standard_errors, and report the larger.",
    meaning='`estimate.standard_errors` is `"cluster"` or `"bootstrap"`, and there are fewer than '
    "30 clusters.",
    can_report="Yes, with the number of clusters.",
    advice="If errors are independent between smaller groups, name those in `estimate.cluster`.",
)
