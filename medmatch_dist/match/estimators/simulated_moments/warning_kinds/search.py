"""The warnings about how and where the search ended."""

from medmatch_dist.warning import Section, WarningKind

_SEARCH = Section("match", "The search")

OUT_OF_BUDGET = WarningKind(
    code="match-out-of-budget",
    section=_SEARCH,
    title="The budget ran out",
    message="The search was cut short by its budget, so this may not be the minimum. Raise or "
    "remove estimate.budget.",
    meaning="The search reached `estimate.budget` before it had finished.",
    can_report="No. Use such a run only to try out a job.",
)

NOT_CONVERGED = WarningKind(
    code="match-not-converged",
    section=_SEARCH,
    title="The search did not converge",
    message="{outcome} Run again with these estimates under [estimate.start].",
    parts={
        "outcome": {
            "still improving": "The search was still improving when it reached its limit on steps.",
            "out of evaluations": "The search used up its evaluations before it met its test of "
            "convergence, so this may not be the minimum.",
        },
    },
    meaning="The last stage of the search reached its own limit on steps, restarts or evaluations "
    "while the objective was still falling, or while its slopes still predicted a fall.",
    can_report="Not until a second search, started from here, ends at about the same values.",
    advice="Run into a new folder. If the warning returns, remove weakly identified terms.",
)

NOISY_SLOPES = WarningKind(
    code="match-noisy-slopes",
    section=_SEARCH,
    title="The search ended on noisy slopes",
    message="Along some combination of the parameters, the moments move little more than "
    "simulation noise, so the search could not find the minimum there. Set "
    "estimate.standard_errors = true to see which parameters these are.",
    meaning="The search's last steps need slopes with little simulation noise. They did not reach "
    "that, and more draws would not have helped enough. A run with standard errors names the "
    "parameters instead.",
    can_report="Not until you know which estimates are arbitrary.",
    advice="Run again with standard errors, and then fix or remove a parameter that they name.",
)

COULD_FALL_FURTHER = WarningKind(
    code="match-could-fall-further",
    section=_SEARCH,
    title="The objective could fall further",
    message="The Jacobian suggests that the objective could fall by another {fall:.3g}. Run again "
    "from these estimates, or with more draws.",
    meaning="The Jacobian is the matrix of the moments' derivatives. It predicts that one more "
    "step would lower the objective by over 4 and by over 5%. This is checked after the paper's "
    "search, and after one that ran out of budget.",
    can_report="Not yet. A fall of 4 is about as much as moving one parameter by two standard "
    "errors.",
    advice="Copy the estimates into `estimate.start`, or raise `estimate.draws`, and run again.",
)

NOT_FINITE = WarningKind(
    code="match-not-finite",
    section=_SEARCH,
    title="The objective is not finite",
    message="The objective had no finite value where the search ended, so these are not "
    "estimates. Check the data, the starts and the bounds for extreme values.",
    meaning="The objective could not be computed, usually because a number overflowed.",
    can_report="No.",
    advice="Look for huge values in the columns that the job reads, in `estimate.start` and in "
    "`estimate.bounds`.",
)

NEVER_MOVED = WarningKind(
    code="match-never-moved",
    section=_SEARCH,
    title="The search never moved",
    message="The search never moved: these are the starting values. Unless they came from a "
    "finished search, allow a larger budget or try other starts.",
    meaning="Every parameter ended at its starting value.",
    can_report="Only if you started from the result of a finished search.",
    advice="Raise or remove `estimate.budget`, or change `estimate.start`.",
)

WEAK_SIGN = WarningKind(
    code="match-weak-sign-restriction",
    section=_SEARCH,
    title="The sign restriction binds or is weak",
    message="{form}",
    parts={
        "form": {
            "binds": "{parameter} ended at its bound ({value:.4g}). This is the sign restriction, "
            "so all signs may be reversed. Set spec.positive to a term that clearly raises human "
            "capital, or spec.negative to one that lowers it.",
            "weak": "The sign restriction rests on {parameters}, which is not clearly away from "
            "zero, so all signs may be reversed. Set spec.positive or spec.negative to a stronger "
            "term.",
        },
    },
    meaning="The sign of one term of human capital decides which end of each ranking is the top. "
    "That term ended at zero, or every term with a restricted sign is within two standard errors "
    "of zero. The mirror image of the estimate then fits about as well.",
    can_report="No. The most wanted programs may look like the least wanted.",
    advice="Name in `spec.positive` or `spec.negative` a term whose effect is strong and whose "
    "direction you know.",
)

NO_SPREAD = WarningKind(
    code="match-no-taste-spread",
    section=_SEARCH,
    title="A taste with no spread",
    message="{parameter} ended at its bound ({value:.4g}). {is_idiosyncratic}",
    parts={
        "is_idiosyncratic": {
            False: "The data show no spread in this taste, and no normal interval applies.",
            True: "The data show no such tastes. The intervals allow for small ones.",
        },
    },
    meaning="The standard deviation of a random coefficient, or of the idiosyncratic tastes, is "
    "estimated at zero.",
    can_report="Yes, as an estimate on the boundary, with no standard error. It does not prove "
    "that the spread is zero, and it makes the test of fit reject too often.",
    advice="Keep it, or remove the term from `spec.random_coefficients`. For idiosyncratic "
    "tastes, read the table `idiosyncratic_profile`.",
)
