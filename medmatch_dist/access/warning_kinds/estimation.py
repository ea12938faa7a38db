"""The warnings about an estimate and its standard errors."""

from medmatch_dist.warning import Section, WarningKind

SWAPPED_TASTE = " The stronger taste for {term} is the {side}, not the {other_side}."
"""A sentence of `RIVAL_MAXIMUM`, which has one for each such term."""

_PAYMENT = Section(
    "access",
    "The choice of a payment model",
    "The section `[payment]` estimates each physician's taste for revenue from her choices of a "
    "payment model. A penalty shrinks those tastes together, and cross-validation chooses its "
    "size. The table `payment_penalties` shows how well each size predicts.",
)

PENALTY_NOT_CONVERGED = WarningKind(
    code="access-penalty-not-converged",
    section=_PAYMENT,
    title="Cross-validation did not converge",
    message="{count} fits in the cross-validation of the penalty did not converge, so the choice "
    "of penalty may be wrong. Leave the smallest out of payment.penalties.",
    meaning="At least one fit, for one fold and one penalty, stopped before it converged. Small "
    "penalties are the hardest to fit.",
    can_report="Yes, if the same penalty is chosen without the smallest ones.",
)

PAYMENT_NOT_CONVERGED = WarningKind(
    code="access-payment-not-converged",
    section=_PAYMENT,
    title="The payment fit did not converge",
    message="The fit of the choice of a payment model did not converge, so the tastes for revenue "
    "may be wrong. Simplify payment.taste and payment.costs, or raise payment.penalties.",
    meaning="The final fit, at the chosen penalty, stopped before it converged.",
    can_report="Not the table `payment_choice`, or any estimate whose formulas read "
    "`taste_for_revenue`.",
)

PAYMENT_INFINITE = WarningKind(
    code="access-payment-infinite",
    section=_PAYMENT,
    title="A payment coefficient is infinite",
    message="In the choice of a payment model, {parameters} have no finite estimate, as some move "
    "is never made or always made. {moves_tastes}",
    parts={
        "moves_tastes": {
            False: "The tastes are unaffected.",
            True: "So taste_for_revenue is arbitrary, and so is every estimate of a formula that "
            "holds it. Remove that term from payment.taste, or merge its categories.",
        },
    },
    meaning="A term predicts some choices perfectly, as when nobody ever leaves one payment "
    "model. The second ending is given when that term is in `payment.taste`.",
    can_report="With the first ending, all but those coefficients. With the second, nothing that "
    "reads `taste_for_revenue`.",
    advice="A term of `payment.costs` can be removed or merged likewise.",
)

LARGEST_PENALTY = WarningKind(
    code="access-largest-penalty",
    section=_PAYMENT,
    title="The largest penalty is chosen",
    message="The largest penalty predicts payment choices about as well as any, so they show no "
    "personal taste for revenue. What taste_for_revenue holds beyond payment.taste is mostly "
    "noise: consider removing it from the formula.",
    meaning="Cross-validation chose the largest of several penalties, so physicians' own tastes "
    "do not help to predict their choices.",
    can_report="Do not interpret a coefficient of `taste_for_revenue` as the effect of a personal "
    "taste.",
    advice="More years may help. If you set `payment.penalties` yourself, try larger values.",
)

SMALLEST_PENALTY = WarningKind(
    code="access-smallest-penalty",
    section=_PAYMENT,
    title="The smallest penalty predicts best",
    message="The smallest penalty predicts best, so a still smaller one may predict payment "
    "choices better. Add smaller values to payment.penalties.",
    meaning="The best prediction is at the lower end of the penalties that were tried, so the "
    "tastes may be shrunk too much.",
    can_report="Yes, if smaller penalties change little.",
)

_SEARCH = Section("access", "The search")

NOT_CONVERGED = WarningKind(
    code="access-not-converged",
    section=_SEARCH,
    title="The search did not converge",
    message="The search was still improving when it stopped. Run again with these estimates as "
    "estimate.start, or remove terms that the data barely determine.",
    meaning="The last steps from the best start ended before they met the test of convergence.",
    can_report="Not until a second search, started from here, ends at about the same values.",
    advice="If the warning returns, the terms to remove are those with the largest standard "
    "errors.",
)

ONE_START = WarningKind(
    code="access-one-start",
    section=_SEARCH,
    title="Only one start reached the maximum",
    message="Only one of {starts} starts reached the best log likelihood, so there may be a "
    "higher one. Raise estimate.starts.",
    meaning="The likelihood can have several maxima, and no other start ended within 1 of the "
    "best log likelihood.",
    can_report="Yes, once more starts have found nothing higher.",
    advice="The table `search` shows where each start ended.",
)

RIVAL_MAXIMUM = WarningKind(
    code="access-rival-maximum",
    section=_SEARCH,
    title="Another maximum is not ruled out",
    message="The data do not rule out another maximum, from the start {start!r}. Its log "
    "likelihood is {gap:,.1f} lower, which is {adjusted_gap:.1f} after allowing for how much the "
    "counts scatter, and {limit:.1f} would rule it out. There "
    "{differences}.{swapped_tastes}{is_first}",
    parts={
        "is_first": {
            True: " The standard errors describe the best maximum alone. See the table "
            "'rival_maxima', and give its values as an analysis's parameters to see which "
            "conclusions hold at both.",
            False: "",
        },
    },
    meaning="The data do not show which side waits in a pair, so one maximum can give a taste to "
    "patients and another to physicians. The warning names each term for which the stronger taste "
    "changes sides. At this maximum some parameter is over three standard errors from the "
    "estimate, and a likelihood-ratio test at 1% does not reject it. The test is only approximate.",
    can_report="Only the conclusions that hold at both maxima.",
    advice="If you know which side holds the taste, remove the term from the other side's formula.",
)

_ERRORS = Section("access", "Identification and standard errors")

NOT_IDENTIFIED = WarningKind(
    code="access-not-identified",
    section=_ERRORS,
    title="Parameters that are not identified",
    message="The data do not determine {parameters}: a side's preferences show only where it does "
    "not wait. Their values are arbitrary. Remove or merge those terms.",
    meaning="In some direction the utilities have a standard error above 10, and that direction "
    "gives over a tenth of these parameters' variance. They are marked `not identified`.",
    can_report="Not these parameters, or a counterfactual that depends on them.",
    advice="The terms are in `spec.patient_utility` or `spec.physician_utility`.",
)

ONE_SIDE_WAITS = WarningKind(
    code="access-one-side-waits",
    section=_ERRORS,
    title="One side almost always waits",
    message="{side} wait in all but {share:.2%} of matches, and only those show their "
    "preferences. Their coefficients, and counterfactuals without waiting, rest on very little. "
    "Simplify their formula.",
    meaning="In each pair, the side that wants more matches waits, and the other side's "
    "preferences set the count. This side sets it in under 2% of matches. The table `waiting` has "
    "the shares.",
    can_report="The other side's coefficients, yes. Treat this side's, and any figure for access "
    "without waiting, as extrapolation.",
)

OVERDISPERSED = WarningKind(
    code="access-overdispersed",
    section=_ERRORS,
    title="The counts are overdispersed",
    message="{counts} scatter about the model with {dispersion:,.1f} times the variance of "
    "chance. {is_two_way}{has_many_markets} What the formulas leave out can also bias the "
    "estimates, which no standard error allows for, so consider adding terms.",
    parts={
        "counts": {
            "pairs": "Counts",
            "types": "The types' total matches",
            "physicians": "The physicians' total matches",
        },
        "is_two_way": {
            True: 'The standard errors, here and in the analyses, are therefore "two_way": '
            "clustered by patient type and by physician, and {ratios} times the sandwich's.",
            False: 'The "{method}" standard errors that you chose do not allow for that. Those '
            'that do are {ratios} times as large: set standard_errors = "two_way".',
        },
        "has_many_markets": {
            True: ' If whole markets have shocks, compare them with "cluster".',
            False: "",
        },
    },
    meaning="The pairs' counts, the patient types' totals or the physicians' totals have clearly "
    "over 1.5 times the variance that the model implies. So types or physicians differ in ways "
    "that the formulas leave out. The run switches to two-way errors unless you have set "
    '`estimate.standard_errors`. This warning is not given with `"cluster"` errors.',
    can_report="Yes, with two-way errors. The others are far too small.",
    advice="The terms to add are what physicians or patients differ in. If a saved run's warning "
    "says that its errors may be too small, it has no two-way errors, so estimate again.",
)

SHOCKS_BIAS = WarningKind(
    code="access-shocks-bias",
    section=_ERRORS,
    title="Types or physicians differ in ways that bias the estimates",
    message="{side} have more or fewer matches in all their pairs than the formulas explain. That "
    "biases the estimates, often by a standard error or more, so even two-way intervals miss the "
    "truth far more often than they should. Add the traits that these differ in, or add {column} "
    "to both formulas in place of the terms that describe them alone.",
    parts={
        "side": {"types": "Some patient types", "physicians": "Some physicians"},
        "column": {
            "types": "an indicator for each type",
            "physicians": "an indicator for each physician",
        },
    },
    meaning="The totals of the types, or of the physicians, scatter clearly more than their pairs' "
    "own scatter explains. The model is not linear, so such shocks do not average out. The "
    "intercepts suffer most.",
    can_report="The signs and rough sizes. Do not report the intervals as holding 95% of the time.",
    advice="The indicators are a category of the id, such as `C(physician)`. They leave the terms "
    "that vary within a physician's pairs without this bias, such as distance. Where a side always "
    "waits, some indicators are not identified, which does not harm the other terms.",
)

RECURRING = WarningKind(
    code="access-recurring-counts",
    section=_ERRORS,
    title="The same people are counted in several markets",
    message='{finding}. The "{chosen}" standard errors that you chose do not allow for that. Those '
    'that do are {ratios} times as large: set standard_errors = "{method}", or leave the key out.',
    meaning="Types or physicians recur, as in several years of one region, and their residuals are "
    "correlated between those markets. You set `estimate.standard_errors`, so the run did not "
    "switch.",
    can_report="The estimates, but not these standard errors.",
)

FEW_MARKETS = WarningKind(
    code="access-few-markets",
    section=_ERRORS,
    title="Few markets to cluster by",
    message="{count} markets are few clusters, and the errors may be too small. If a term is zero "
    "in all but a few markets, its standard error means nothing.{is_overdispersed}",
    parts={"is_overdispersed": {True: ' Consider standard_errors = "two_way".', False: ""}},
    meaning='`estimate.standard_errors` is `"cluster"`, and there are fewer than 30 markets, or '
    "fewer markets than parameters. The last sentence is added if the counts are overdispersed.",
    can_report="The estimates, but not these standard errors alone.",
    advice="Use two-way errors in either case, or report the largest in the table "
    "`standard_errors`.",
)

FEW_CLUSTERS = WarningKind(
    code="access-few-clusters",
    section=_ERRORS,
    title="Few types or physicians to cluster by",
    message="The two-way errors have few clusters by {side} ({count}), so they may still be too "
    "small. Add markets, or say so when you report them.",
    meaning="The two-way errors rest on fewer than 10 patient types, or fewer than 10 physicians.",
    can_report="Yes, with the number of clusters.",
)

KINK = WarningKind(
    code="access-kink",
    section=_ERRORS,
    title="The estimate lies on a kink",
    message="The estimate lies on a kink, where the Hessian is not negative definite. The "
    "sandwich and clusters use the expected information in its place. Compare the methods in the "
    "table 'standard_errors'.{is_hessian}",
    parts={
        "is_hessian": {
            True: " The Hessian gives no errors: change estimate.standard_errors.",
            False: "",
        },
    },
    meaning="The likelihood has a kink wherever the side that waits in a pair changes, and its "
    "second derivatives are of no use there. The last sentence is added if you asked for "
    '`"hessian"` errors.',
    can_report='Yes, with any method but `"hessian"`.',
    advice='If the methods disagree, set `estimate.standard_errors = "bootstrap"`.',
)

FAILED_REPLICATES = WarningKind(
    code="access-failed-replicates",
    section=_ERRORS,
    title="Bootstrap replicates did not converge",
    message="{failed} of {replicates} bootstrap replicates did not converge and are left out, so "
    "the errors may be too small. Compare them with the sandwich.",
    meaning="At least one replicate's search failed. Those that fail may be the ones furthest "
    "from the estimate.",
    can_report="Yes, with the count, if they are few.",
    advice="The table `standard_errors` has both. If many fail, remove weakly identified terms.",
)
