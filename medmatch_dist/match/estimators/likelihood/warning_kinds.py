"""The warnings of an estimate by maximum likelihood, with an observed order of choice."""

from medmatch_dist.warning import Section, WarningKind

_ORDER = Section(
    "order",
    "The order and the seats",
    "Every run [tests the order and the seats]"
    "(../methods/priority.md#how-the-order-and-the-seats-are-tested), and gives at most one of "
    "these three warnings.",
)
_ESTIMATE = Section("order", "The data and the estimate")

SEATS_PASSED_OVER = WarningKind(
    code="order-seats-passed-over",
    section=_ORDER,
    title="Empty seats were passed over",
    message="Empty seats were passed over implausibly often, at {count:,} of the programs: "
    "{programs}. Probably they were not open, because they were reserved or withdrawn, or were "
    "taken by residents who are not in the table. Such seats can bias every estimate badly. Check "
    "each program's capacity, and give only the seats that were open to the residents in the "
    "table. If you cannot find out, set the capacity of these programs to their number of "
    "residents, and run again. The result lists them all in its diagnostics, under "
    "seats_passed_over.",
    meaning="The model takes every empty seat to have been refused by all who came later. These "
    "programs were taken early, or look attractive, and then nobody took their last seats. The "
    "warning names the first 20, and `result.json` has them all.",
    can_report="No. A few such seats in a hundred can shrink the coefficients by a third.",
    advice="Correct `capacity` from your source if you can, since a seat at an unpopular program "
    "may have been closed without showing it. If you removed residents because of missing values, "
    "put them back and [let medmatch drop them](../how-to/missing-values.md). If the seats really "
    "were open, these programs have a drawback that `spec.utility` lacks, so add a term for it.",
)

REVERSED = WarningKind(
    code="order-reversed",
    section=_ORDER,
    title="The order may be reversed",
    message="The order of choice may be reversed. The log likelihood is higher by {gain:,.1f} if "
    "the resident with the highest {column} chose first. If she did, every estimate here is "
    "wrong: give spec.priority a column in which the first to choose has the lowest value, such "
    "as minus this one. Go by the market's rules, since seats that were reserved or not open can "
    "favour the wrong order.",
    meaning="The opposite order has a log likelihood that is higher by over 7, and the tests find "
    "no fault with it.",
    can_report="Not until you have checked the direction of the column.",
    advice="If the highest value chose first, add a column that is minus this one, and name it in "
    "`spec.priority`. Otherwise see the next entry.",
)

MISFIT = WarningKind(
    code="order-does-not-fit",
    section=_ORDER,
    title="Neither order fits",
    message="The choices do not fit the order of {column}, and reversing it is no clear cure. "
    "Residents pass over programs that others sought, far more than the model allows, so the "
    "estimates may be badly wrong, even in sign. The usual causes are seats reserved by quota, "
    "seats that were not open, residents left out of the table, several lists or rounds merged "
    "into one, and tastes that change with rank. Check which end of the order chose first, and "
    "give each quota, list or round a market of its own, with only the seats that were open to it.",
    meaning="Residents did not all choose from the seats that the tables show as open. Under a "
    "quota, the best programs seem to be refused for hundreds of turns, and the wrong order can "
    "then have the higher likelihood.",
    can_report="No.",
    advice="Take the direction from the market's rules, and never from the fit. Give each group "
    "of residents its own label in the column `market`, with its own rows of programs and seats. "
    "If some could take seats of several kinds, give each kind of seat a row, and [say who could "
    "choose it](../how-to/pairs.md). If tastes change with rank, interact the terms with the rank.",
)

FEW_PROGRAMS = WarningKind(
    code="order-few-programs",
    section=_ESTIMATE,
    title="Few programs for their terms",
    message="There are only {programs} programs, which is few for the terms that describe "
    "programs alone ({terms}). So program_sd:unobserved and those terms' standard errors are "
    "likely to be too small. Use fewer such terms, or more markets.",
    meaning="There are fewer than ten programs for each term that describes programs alone, with "
    "one more term counted for the mean. Those terms then absorb some of the programs' unobserved "
    "quality.",
    can_report="Yes, but say that those terms' standard errors may be too small.",
    advice="The terms to remove are in `spec.utility`.",
)

NOT_CONVERGED = WarningKind(
    code="order-not-converged",
    section=_ESTIMATE,
    title="The likelihood's search did not converge",
    message="The search for the maximum of the likelihood did not converge. Run again with these "
    "estimates under [estimate.start], or fix program_sd:unobserved.",
    meaning="The search stopped before it met its test of convergence, either with the program "
    "effects or in the plain logit that starts it.",
    can_report="No.",
    advice="To fix `program_sd:unobserved`, put it under `estimate.fixed`.",
)

SEPARATION = WarningKind(
    code="order-separation",
    section=_ESTIMATE,
    title="A term separates the choices",
    message="The data cannot bound {terms}: the likelihood does not fall however far the estimate "
    "moves, so it is arbitrary, and has no standard error or finite interval. This is separation. "
    "It happens when some residents never take, or always take, a kind of option while it is "
    "open. Report the pattern as a rule of the market, and not as a taste of some size.",
    meaning="The term predicts some choices perfectly, so its coefficient has no finite estimate, "
    "and its ratios have infinite limits.",
    can_report="The other terms, yes. Do not report this term's size.",
    advice="State the rule with `columns.available`, or merge the rare category with another.",
)

FLAT = WarningKind(
    code="order-flat-likelihood",
    section=_ESTIMATE,
    title="The likelihood is flat",
    message="There are no standard errors, because the likelihood does not curve down in every "
    "direction where the search ended. Fix program_sd:unobserved, widen any bound that was "
    "reached, or drop a term.",
    meaning="The Hessian is not negative definite, so the search did not end at a strict maximum.",
    can_report="No.",
    advice="The keys for the first two remedies are `estimate.fixed` and `estimate.bounds`.",
)

NO_PROGRAM_EFFECTS = WarningKind(
    code="order-no-program-effects",
    section=_ESTIMATE,
    title="Programs have no unobserved differences",
    message="program_sd:unobserved ended at its bound ({value:.4g}). The choices show no "
    "differences between programs beyond the terms.{has_limit}",
    parts={
        "has_limit": {
            True: " It could be as large as {limit:.2g} (95%).",
            False: "",
        },
    },
    meaning="The spread of programs' unobserved quality is estimated at zero, so the model is a "
    "plain logit. Its default upper bound is 25, and ending there draws [another "
    "warning](#residents-follow-one-common-ranking).",
    can_report="Yes, with the upper limit that the warning gives.",
    advice="Nothing needs to change. To see whether it matters, put that limit under "
    "`estimate.fixed` and compare.",
)

ALL_CHOSE_ALIKE = WarningKind(
    code="order-all-chose-alike",
    section=_ESTIMATE,
    title="Everyone chose the same program",
    message="In each market, every resident chose the same program. That shows which program is "
    "best, but not by how much or why, so no estimate here can be used, whatever the bounds. "
    "Check the residents' column of programs, and the column of markets.",
    meaning="No market has residents at two different programs. The likelihood then keeps rising "
    "as the differences between programs grow.",
    can_report="No.",
    advice="Check that `columns.program` names the program that each resident took, and that "
    "programs which compete are in one market.",
)

COMMON_RANKING = WarningKind(
    code="order-common-ranking",
    section=_ESTIMATE,
    title="Residents follow one common ranking",
    message="program_sd:unobserved is {spread:.3g}, and the likelihood has been checked only up "
    "to {largest:g}. Nearly every resident took the best open program of one common ranking, so "
    "the data show the programs' order far better than the gaps between them. A wider bound is no "
    "cure. Rely on that order, in the table desirability, and not on this spread or the "
    "coefficients of terms that describe programs alone.",
    meaning="The programs' effects are estimated to be about eight or more times as large as the "
    "idiosyncratic tastes. Programs then fill one after another.",
    can_report="The ranks in `desirability`, for the programs that someone chose.",
    advice="Check that the programs were chosen by the residents, and not assigned to them from a "
    "list.",
)

MOSTLY_EMPTY = WarningKind(
    code="order-mostly-empty",
    section=_ESTIMATE,
    title="Almost all programs are empty",
    message="Only {chosen:,} of the {programs:,} programs were chosen by anyone, and the "
    "estimates have been checked only with up to {share:.0%} of programs empty. "
    "program_sd:unobserved is inferred from the few best programs. Add the analysis bootstrap to "
    "check the intervals, and remove any programs that residents could not really choose.",
    meaning="The choices show only the top of the distribution of program effects, and the rest "
    "follows from assuming that it is normal.",
    can_report="With the bootstrap's intervals beside it.",
    advice="Do not remove a program only because nobody chose it, since that would bias the "
    "estimates.",
)

FEW_OPTIONS = WarningKind(
    code="order-few-options",
    section=_ESTIMATE,
    title="Residents have few options",
    message="Each resident has few likely options, and shares them with few others. The "
    "likelihood is then less exact, and may have moved program_sd:unobserved and the level of the "
    "coefficients by half a standard error or more. Rely on the coefficients' ratios, or add the "
    "analysis bootstrap, whose median shows the bias.",
    meaning="Choice sets are small and differ between residents, or a term such as distance "
    "leaves each with few real options. [The likelihood's "
    "error](../methods/priority.md#the-error-of-the-approximation) is then large beside the "
    "standard error of the spread.",
    can_report="The ratios and dollar values of the terms, yes. The two standard deviations only "
    "with the bootstrap beside them.",
    advice="Compare the bootstrap's `median` with the estimate.",
)

PERSISTENT_EFFECTS = WarningKind(
    code="order-persistent-effects",
    section=_ESTIMATE,
    title="Programs have similar effects in several markets",
    message="Programs with the same id have similar effects in different markets, but "
    "spec.shared_quality does not allow for that. So the standard errors of terms that describe "
    "programs are too small, by a factor of up to the square root of the number of markets. Add "
    '"program" to that key, or leave the key out.',
    meaning="The same programs recur, as in several years, and the covariance of their fitted "
    "effects is over four standard deviations above zero.",
    can_report="The estimates, but not the standard errors of terms that describe programs alone.",
    advice="Remove `spec.shared_quality`, and the run estimates how much of each effect lasts.",
)
