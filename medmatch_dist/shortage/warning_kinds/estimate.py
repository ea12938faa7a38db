"""The warnings about the search, the model's assumptions and the bootstrap."""

from medmatch_dist.warning import Section, WarningKind

_SEARCH = Section(
    "shortage",
    "The search",
    "This likelihood has several maxima, and it grows without limit as a variance goes to zero. A "
    "solution is *degenerate* if a standard deviation is under 2% of its least-squares value, or "
    "if too few markets are in shortage or in surplus to fit that side. Any other maximum is "
    "*interior*. The estimate is the best interior maximum, and the table `maxima` lists what the "
    "starts reached.",
)

RIVAL_MAXIMA = WarningKind(
    code="shortage-rival-maxima",
    section=_SEARCH,
    title="Other maxima fit almost as well",
    message="{number} other maxima are within {distance:.2g} of the best log likelihood, and the "
    "standard errors ignore them. Compare their excess demand in the table maxima, and their "
    "parameters in rival_maxima.",
    meaning="Another interior maximum is within 3 of the best log likelihood. If clustered "
    "variances exceed the Hessian's on average, that distance is multiplied by their ratio.",
    can_report="Only the conclusions that hold at all these maxima.",
    advice="Report the range of excess demand over them. Adding `spec.indicators` or removing "
    "terms may leave one clear maximum.",
)

ONE_START = WarningKind(
    code="shortage-one-start",
    section=_SEARCH,
    title="Only one start reached the maximum",
    message="Only one start reached the best maximum, so there may be a higher one. Raise "
    "estimate.starts.",
    meaning="There were several starts, and no second one confirmed the estimate.",
    can_report="Yes, once more starts have found nothing higher.",
)

DEGENERATE_HIGHER = WarningKind(
    code="shortage-degenerate-higher",
    section=_SEARCH,
    title="A degenerate solution is higher",
    message="The likelihood is higher at a degenerate solution ({outcome}), which is no estimate. "
    "This is the best interior maximum. Compare it with the other rows of the table maxima.",
    meaning="Some start ran to a degenerate solution with a higher likelihood. That is to be "
    "expected in this model, and some starts look for such solutions on purpose. The warning says "
    "whether the variance of demand, of supply or of an indicator collapses there, or almost no "
    "market is in shortage or in surplus.",
    can_report="Yes, as the best interior maximum.",
    advice="If almost no market is in shortage or in surplus there, consider whether all your "
    "markets could be on one side. The model cannot then estimate the other.",
)

UNFINISHED_HIGHER = WarningKind(
    code="shortage-unfinished-higher",
    section=_SEARCH,
    title="An unfinished search is higher",
    message="A search stopped at a higher likelihood without reaching a maximum, so this estimate "
    "may not be the best. Raise estimate.starts, or use fewer terms.",
    meaning="Some start passed the estimate's log likelihood, and then failed to converge. Its "
    "outcome in the table `maxima` is `no maximum`.",
    can_report="Not yet. It may have been on its way to a better estimate, or only to a "
    "degenerate solution.",
)

SMALL_REGIME = WarningKind(
    code="shortage-small-regime",
    section=_SEARCH,
    title="Few markets are in shortage or in surplus",
    message="Only about {number:.0f} markets are in {regime} is seen. Its coefficients may fit "
    "noise, and their errors may be too small. Use fewer terms.",
    parts={"regime": {"shortage": "shortage, where supply", "surplus": "surplus, where demand"}},
    meaning="Supply is observed only in markets in shortage, and demand only in those in surplus. "
    "For a side with $k$ coefficients, fewer than $3(k + 2)$ markets are expected to show it.",
    can_report="With that count. Treat that side's coefficients, and the size of the excess, with "
    "caution.",
    advice="Remove terms from that side's formula, or add markets.",
)

SIDES_INTERCHANGEABLE = WarningKind(
    code="shortage-sides-interchangeable",
    section=_SEARCH,
    title="Demand and supply could trade places",
    message="With one instrument for each side and no indicator, demand and supply fit exactly as "
    "well with their places traded, which reverses the sign of excess demand. This is the "
    "{has_control}. Add an indicator, or a second term that only one side has.",
    parts={"has_control": {True: "one with the smaller controls", False: "first that was found"}},
    meaning="With a first stage, the two sides' terms span the same columns, so the data cannot "
    "say which side is demand. With `spec.first_stage = true`, the run takes the labels under "
    "which wages are nearer to exogenous.",
    can_report="No. A shortage could equally be a surplus.",
    advice="An indicator goes in `spec.indicators`, and such a term in only one of `spec.demand` "
    "and `spec.supply`.",
)

TEST_MISSING = WarningKind(
    code="shortage-test-missing",
    section=_SEARCH,
    title="A test is missing",
    message="{test}. If you need that test, raise estimate.starts.",
    parts={
        "test": {
            "indicators": "Maddala and Nelson's model has no interior maximum, so there is no "
            "test of whether the indicators respond to shortage",
            "correlation": "The model with independent errors has no interior maximum, so there "
            "is no test of the correlation",
        }
    },
    meaning="A likelihood-ratio test needs a simpler model as well: the one without indicators, "
    "or the one without correlated errors. No start found an interior maximum of it, so the table "
    "`likelihood_ratio` or `correlation_test` is absent.",
    can_report="Yes, without that test.",
)

_ASSUMPTIONS = Section("shortage", "The model's assumptions")

INDICATOR_FALLS = WarningKind(
    code="shortage-indicator-falls",
    section=_ASSUMPTIONS,
    title="An indicator falls with shortage",
    message="{parameter} is negative: the indicator falls with shortage. If it should rise, "
    "demand and supply may have traded places.",
    meaning="An indicator's estimated response to excess demand is below zero.",
    can_report="Yes, if the column should fall with shortage, as a count of idle hours would. "
    "Otherwise the sign of excess demand is in doubt.",
    advice="Check how the column is coded, and that each term is in the right one of "
    "`spec.demand` and `spec.supply`.",
)

ELASTICITY_SIGN = WarningKind(
    code="shortage-elasticity-sign",
    section=_ASSUMPTIONS,
    title="An elasticity has the wrong sign",
    message="The wage moves {side} the wrong way: its elasticity has the wrong sign, and is over "
    "two standard errors from zero. Check the terms of spec.demand and spec.supply, and whether "
    "the wage needs a first stage.",
    meaning="Demand rises with the wage, or supply falls with it. The wage may be endogenous, or "
    "a term may be missing or on the wrong side.",
    can_report="Not unless you can defend that sign, as with a supply curve that bends backwards.",
    advice="For a first stage, set `spec.first_stage = true`.",
)

WEAK_INSTRUMENTS = WarningKind(
    code="shortage-weak-instruments",
    section=_ASSUMPTIONS,
    title="Weak instruments",
    message="The instruments of {term} in {side} are weak (F is {statistic:.1f}), so its "
    "coefficient and error mislead. Find stronger ones.",
    meaning="The wage's instruments on one side are the terms that only the other side has. Their "
    "F statistic, in the table `first_stage_tests`, is below 10.",
    can_report="Not that side's wage coefficient or elasticity.",
    advice="Add to the other side's formula a term that moves wages and does not belong on this "
    "side.",
)

DEPENDENT_ERRORS = WarningKind(
    code="shortage-dependent-errors",
    section=_ASSUMPTIONS,
    title="The errors are not independent and normal",
    message="Clustered variances are about {ratio:.1f} times those from the Hessian, so the "
    "errors are not independent and normal. The standard errors and any likelihood-ratio test "
    'overstate the evidence. Set estimate.standard_errors = "cluster".',
    meaning='`estimate.standard_errors` is `"hessian"`, and clustered variances are on average '
    "over 1.5 times as large. This is usual when the same markets recur in several years.",
    can_report="The estimates, but not these standard errors or the likelihood-ratio tests.",
)

WRONG_SCALE = WarningKind(
    code="shortage-wrong-scale",
    section=_ASSUMPTIONS,
    title="The quantity is on the wrong scale",
    message="Demand and supply do not look linear in {quantity} with a constant variance (a score "
    "test has {p_value}). Totals lean on that form, and can be far outside their intervals. Try "
    "spec.quantity on another scale, such as its log, or add terms.",
    meaning="A test adds each side's squared mean, and lets its variance move with that mean. It "
    "rejects the model with a p-value below 0.0001.",
    can_report="Not the totals of excess demand.",
    advice='Try `spec.quantity = "log(fte)"` without `spec.population`, and read `excess_people` '
    "in the table `totals`.",
)

CORRELATED_ERRORS = WarningKind(
    code="shortage-correlated-errors",
    section=_ASSUMPTIONS,
    title="The two sides' errors look correlated",
    message="The errors of demand and supply look correlated ({p_value}), as they would if wages "
    "reacted to unobserved shortages. The control function leaves that out, so totals can be far "
    "outside their intervals. Add terms for what moves wages, or set spec.correlated_errors = "
    "true.",
    meaning="With `spec.first_stage = true`, a score test of the correlation has a p-value below "
    "0.01. In a few hundred markets this test often misses a true correlation.",
    can_report="Not the totals, unless they hold with correlated errors too.",
)

CORRELATION_AT_BOUND = WarningKind(
    code="shortage-correlation-at-bound",
    section=_ASSUMPTIONS,
    title="The correlation is at its bound",
    message="The correlation of the errors of demand and supply ran to its bound "
    "({correlation:.2f}). This often happens by chance when the data say little about it, so it "
    "is weak evidence of so strong a correlation. Standard errors other than the bootstrap's hold "
    "it there, and are too small. Compare the other rows of the table maxima, and the estimate "
    "without spec.correlated_errors.",
    meaning="The correlation is kept within ±0.99, and the likelihood rose all the way to that "
    "limit.",
    can_report="As a check on the estimate with independent errors, and not as a finding about "
    "the correlation.",
    advice='Set `estimate.standard_errors = "bootstrap"`.',
)

CORRELATION_NEAR_BOUND = WarningKind(
    code="shortage-correlation-near-bound",
    section=_ASSUMPTIONS,
    title="The correlation's interval passes its bound",
    message="The correlation of the errors of demand and supply is {correlation:.2f} with a "
    "standard error of {error:.2f}, so its 95% interval runs past its bound. The normal "
    'approximation is then poor. Check it with estimate.standard_errors = "bootstrap".',
    meaning="The correlation is within 1.96 of its Hessian standard errors of 1 or -1.",
    can_report="Yes, with bootstrap standard errors.",
)

PUBLISHED_LIKELIHOOD = WarningKind(
    code="shortage-published-likelihood",
    section=_ASSUMPTIONS,
    title="The published likelihood",
    message="The published form is not the model's likelihood, and is for comparison only. Report "
    'estimate.likelihood = "exact".',
    meaning='`estimate.likelihood` is `"published"`, which maximises the formula as the paper '
    "prints it. The tests of the quantity's scale and of correlated errors are not made.",
    can_report="Only as a comparison with the paper's method.",
    advice='Remove `estimate.likelihood`, whose default is `"exact"`.',
)

_BOOTSTRAP = Section("shortage", "The bootstrap")

REPLICATES_FAILED = WarningKind(
    code="shortage-replicates-failed",
    section=_BOOTSTRAP,
    title="Bootstrap replicates failed",
    message="{failed} of {total} bootstrap replicates gave no estimate and are left out, so the "
    "errors may be too small. The table bootstrap has the reasons.",
    meaning="At least one resampled data set gave no estimate, for example because it had no "
    "interior maximum.",
    can_report="Yes, with the count, if they are few. Many failures mean that the estimate is "
    "fragile.",
    advice="Remove terms, above all rare categories that a replicate can lack.",
)

RESPONDENTS_RESAMPLED = WarningKind(
    code="shortage-respondents-resampled",
    section=_BOOTSTRAP,
    title="Only respondents are resampled",
    message="Resampling respondents measures the survey's error alone, and not the markets' own. "
    "Compare the other columns of standard_errors.",
    meaning='This is given whenever the bootstrap has `estimate.resample = "respondents"`. The '
    "markets are then the same in every replicate.",
    can_report="As the survey's share of the uncertainty, and not as all of it.",
    advice='Set `estimate.resample = "markets"`, or report another column of the table '
    "`standard_errors` beside it.",
)
