"""The warnings of the match model's analyses."""

from medmatch_dist.warning import Section, WarningKind

_ANY = Section(
    "match-analyses",
    "Any analysis that uses the parameters",
    "An analysis gets its standard errors and intervals by repeating its work at parameters that "
    "are drawn from the estimate's sampling distribution.",
)

NO_DOLLARS = WarningKind(
    code="match-analysis-no-dollars",
    section=_ANY,
    title="No value in dollars",
    message="The salary coefficient is not above zero, so nothing has a value in dollars. If "
    "less attractive programs pay more, give salary an instrument in spec.instruments.",
    meaning="The analysis divides by the salary coefficient, which is zero or negative. Its "
    "figures in dollars are left out.",
    can_report="Not a subsidy's effects, which rest on that coefficient. Figures that do not "
    "involve pay are still given.",
    advice="See [the estimate's warning](match.md#salary-does-not-raise-utility).",
)

DRAWS_WITHOUT_DOLLARS = WarningKind(
    code="match-draws-without-dollars",
    section=_ANY,
    title="Some draws have no value in dollars",
    message="In {count} of {draws} parameter draws the salary coefficient is not above zero, and "
    "nothing has a value in dollars. They count as unbounded in the intervals, and are left out "
    "of the standard errors. Rely on the intervals.",
    meaning="The salary coefficient is positive but imprecise, and at least one draw of it is "
    "not. If over 2.5% are not, there is no standard error.",
    can_report="Report `lower` and `upper`, which may be infinite, and not `std_error`.",
    advice="Only a more precise salary coefficient helps, from more markets or a stronger "
    "instrument. More draws do not.",
)

USES_UNBOUNDED = WarningKind(
    code="match-uses-unbounded",
    section=_ANY,
    title="A term has no bound",
    message="The data do not bound {parameters}, so the draws leave that part of utility where the "
    "search stopped. Who matches where does not depend on that point, but any mean or spread of "
    "utility over programs that a resident would never choose does.",
    meaning="A term [separates the matches](match.md#a-term-separates-the-matches), or [is "
    "unbounded for another reason](match.md#the-moments-do-not-bound-a-term), and the analysis "
    "uses its arbitrary estimate.",
    can_report="Figures about who matches where, yes. Not figures that average utility over all "
    "programs.",
    advice="Follow the estimate's warning. If there is a rule, state it with `columns.available`, "
    "and remove the term.",
)

USES_UNIDENTIFIED = WarningKind(
    code="match-uses-unidentified",
    section=_ANY,
    title="Some parameters are not identified",
    message="Some parameters are not identified, so these standard errors may be too small. "
    "Put them under [estimate.fixed] or remove their terms, and estimate again.",
    meaning="The estimate has [parameters with no standard "
    "error](match.md#parameters-that-are-not-identified), so the draws leave out the uncertainty "
    "about them.",
    can_report="Only figures that stay the same when you give those parameters other values in "
    "the analysis's key `parameters`.",
    advice="Resolve the estimate's warning first.",
)

_TUITION = Section(
    "match-analyses",
    "Tuition",
    "The analysis gives the lowest equilibrium tuition, which is *worker-optimal*, and the "
    "highest, which is *program-optimal*.",
)

NO_EMPTY_SEAT = WarningKind(
    code="match-tuition-no-empty-seat",
    section=_TUITION,
    title="A market has no empty seat",
    message="Market {markets} has no empty seat, so the level of tuition rests on what residents "
    "could do elsewhere, which the data do not show. Any residents beyond the seats are left out, "
    "lowest human capital first. Worker-optimal tuition is a lower bound, and program-optimal "
    "tuition is not an upper one.",
    meaning="A market has at least as many residents as seats, and the model has no outside "
    "option. An empty seat, which charges nothing, is what normally sets the level of tuition.",
    can_report="For that market, only worker-optimal tuition, as a lower bound.",
    advice="Check that the capacities are the seats that were offered, and not those that were "
    "filled.",
)

RESIDENTS_LEFT_OUT = WarningKind(
    code="match-tuition-residents-left-out",
    section=_TUITION,
    title="Not everyone can have an available program",
    message="In market {markets}, no assignment gives everyone an available program. The fewest "
    "possible residents are left out, lowest human capital first. Their bids would raise tuition, "
    "so worker-optimal tuition is a lower bound.",
    meaning="Choices are restricted, there is no outside option, and some group of residents has "
    "fewer available seats than members.",
    can_report="Yes, as a lower bound over the residents who are placed.",
    advice="Check the capacities and the column that `columns.available` names.",
)

INFINITE_TUITION = WarningKind(
    code="match-tuition-infinite",
    section=_TUITION,
    title="Program-optimal tuition is infinite",
    message="In market {markets}, some residents have no available alternative that has an empty "
    "seat, or could be given one by moving others. Only their output, which the data do not show, "
    "limits what they could be charged. Their program-optimal tuition is infinite, and so is its "
    "mean. Use the median and the percentiles.",
    meaning="Choices are restricted, there is no outside option, and some residents have nowhere "
    "else to go.",
    can_report="Worker-optimal tuition, and those percentiles of program-optimal tuition that are "
    "finite.",
    advice="Nothing needs to change, if the restrictions are right.",
)

ASSUMED_OUTPUT = WarningKind(
    code="match-tuition-assumed-output",
    section=_TUITION,
    title="Tuition depends on an assumed output",
    message="With an outside option, tuition depends on residents' output, which the data do not "
    "show. Each one's output is taken to be the mean salary of her market's seats{extra}. "
    "More output would push programs' prices up, so program-optimal tuition is an upper bound "
    "only at this output. Set analysis.extra_output to see how much that matters.",
    parts={"extra": {"plus": " plus ${dollars:,.0f}", "less": " less ${dollars:,.0f}", "none": ""}},
    meaning="This is given whenever the model has `spec.outside_option`. Who works at all then "
    "depends on what a resident produces, which has to be assumed.",
    can_report="Yes, with the assumption stated.",
    advice="Repeat the analysis with several values of `extra_output`, and report the range.",
)

_OTHERS = Section("match-analyses", "Other analyses")

NOT_REPRODUCED = WarningKind(
    code="match-not-reproduced",
    section=_OTHERS,
    title="The matches are not reproduced",
    message="The model does not reproduce the matches ({sample}). In {missed} of {count} figures "
    "it misses by more than {limit:.1f} standard deviations, which chance does not explain: "
    "{figures}. Likely causes: {first_cause}{causes}. Until it fits, do not rely on predictions "
    "that involve those figures.",
    parts={
        "first_cause": {
            "given": "given parameters that do not suit these data; ",
            "other markets": "preferences that differ from those of the estimation's markets; ",
            "none": "",
        }
    },
    meaning="Some figures of `fit` lie [further from their simulations than chance "
    "explains](../how-to/match-fit.md#when-fit-warns). A figure is a moment, the slope of a "
    "regression, the quality or the share unmatched in a bin of a market, or the mean of a pair's "
    "term, such as distance, in a market. Each sample is judged by itself, and only the causes "
    "that can apply to it are listed. The further causes are idiosyncratic tastes (set "
    "`spec.idiosyncratic_tastes = true`), a term that the formulas lack, seats that were not open "
    "to everyone, an imprecise estimate (set `estimate.two_step = true`), and an order of choice "
    "that is not the one in `spec.priority`.",
    can_report="Yes, as a failed check. Not a counterfactual that turns on those figures.",
    advice="If the run took one step and says that the scale of utility is unbounded, first set "
    "`estimate.two_step = true`. Otherwise add terms for the traits that it names. If some "
    "programs were closed to some residents, say so with `columns.available`. If only held-out or "
    "new markets are missed, do not carry the estimates over to them.",
)

POLICY_CHANGES_MATCHED = WarningKind(
    code="match-policy-changes-matched",
    section=_OTHERS,
    title="A policy changes who is matched",
    message="The policy changes who is matched at all. The model puts no value on being "
    "unmatched, so welfare counts only residents who are matched either way. To count the others "
    "too, estimate with spec.outside_option.",
    meaning="In a `policy` analysis without an outside option, some resident is matched with the "
    "policy and not without it, or the reverse.",
    can_report="The changes in matches, yes. Say that welfare leaves out the gain or loss of "
    "those residents.",
    advice="Report the row `left out of welfare`. If your data include residents who declined a "
    "seat, set `spec.outside_option`.",
)

BOOTSTRAP_WIDER = WarningKind(
    code="match-bootstrap-wider",
    section=_OTHERS,
    title="The bootstrap is wider than the standard errors",
    message="The replicates of {name}, and {count} more rows, spread over {ratio} times as far as "
    "the sandwich says. For those rows, report the bootstrap's intervals.",
    meaning="In a `bootstrap` analysis with at least 40 replicates, their spread is over 1.5 "
    "times the usual standard error, which is called the sandwich. The levels of the utility "
    "coefficients are not tested, except with an observed order of choice.",
    can_report="Yes, with the bootstrap's `lower` and `upper` for the rows whose `ratio` is above "
    "1.5.",
    advice="Nothing else needs to change. More `replicates` make those limits more precise.",
)

SLICE_FALLS = WarningKind(
    code="match-slice-falls",
    section=_OTHERS,
    title="A slice finds a lower objective",
    message="The objective falls by more than {fall:g} along {parameters}, so the estimate may "
    "not be a minimum. Estimate again from the lowest point.",
    meaning="In a `slices` analysis, moving one parameter lowers the objective by over 4, which "
    "is about as much as a move of two standard errors.",
    can_report="Not until you have checked the estimate.",
    advice="First set the analysis's `draws` to `estimate.draws`, so that it shows the very "
    "function that was minimised. If the fall remains, put the lowest point under "
    "`estimate.start`, and estimate again.",
)

NOTHING_TO_SCALE = WarningKind(
    code="match-nothing-to-scale",
    section=_OTHERS,
    title="There is no utility to scale",
    message="Every utility coefficient is zero, so none can be scaled. Give other values in "
    "analysis.parameters.",
    meaning="A `scale_profile` analysis was asked for at parameters whose utility coefficients "
    "are all zero.",
    can_report="There is no table to report.",
    advice="You can also run it at an estimate.",
)

UNUSED_PREDICTION_VALUE = WarningKind(
    code="match-unused-prediction-value",
    section=_OTHERS,
    title="A value for a prediction is not used",
    message="No term reads {columns}, so its value in analysis.at does not change the prediction. "
    "Set the columns that the terms are made from.",
    meaning="In an `interval_regression`, the key `at` sets a column that neither `terms` nor "
    "`sd_terms` reads.",
    can_report="The coefficients, yes. The prediction is not specific to that value.",
    advice="Add the column to `terms`, or remove it from `at`.",
)
