"""The warnings about what the moments identify, and about the standard errors."""

from medmatch_dist.warning import Section, WarningKind

_IDENTIFICATION = Section("match", "Identification and standard errors")

WEAK_SCALE = WarningKind(
    code="match-weak-scale",
    section=_IDENTIFICATION,
    title="The scale of utility is weakly identified",
    message="{form} Report their ratios, and the human-capital parameters, which do not depend on "
    "it.",
    parts={
        "form": {
            "at bound": "The scale of utility is unbounded: the search took the program "
            "unobservable down to its bound, so the levels of the utility coefficients are "
            "arbitrary.",
            "unbounded": "The scale of utility is unbounded: the data cannot rule out that all "
            "the utility coefficients are any number of times larger.",
            "weak": "The scale of utility is weakly identified: all the utility coefficients "
            "could be {lower:.2f} to {upper:.2f} times as large (95%), and their standard errors "
            "hide that asymmetry.",
        },
    },
    meaning="Utility is measured in standard deviations of programs' unobserved quality. When the "
    "observed terms dominate that quality, multiplying all the coefficients by one number hardly "
    "changes the match. The first form is given when utility's standard deviation is within a "
    "fifth of its limit, which is normally 25 of those units. The second is given when the 95% "
    "interval for that number has no upper end, and the third when it goes beyond 1.5. This "
    "warning is common.",
    can_report="Yes: the tables `ratios` and `willingness_to_pay`, and the parameters of human "
    "capital. Do not interpret the levels of the utility coefficients.",
    advice="Nothing needs to change. The analysis `scale_profile` shows how flat the objective is.",
)

SEPARATION = WarningKind(
    code="match-separation",
    section=_IDENTIFICATION,
    title="A term separates the matches",
    message="{cause}: a far larger effect gives the same moments. This happens when some "
    "residents never take, or always take, a kind of program. {arbitrary} no standard error or "
    "interval. The errors and intervals of the other terms do not depend on this. Report the "
    "pattern as a rule of the market, and not as a taste of some size.",
    parts={
        "cause": {
            "one": "{terms} separates the matches, so the data cannot bound it",
            "several": "Together, {terms} separate the matches of a category's reference level, "
            "so the data cannot bound them",
        },
        "arbitrary": {
            "one": "Its estimate is arbitrary, and it has",
            "several": "Their estimates are arbitrary, and they have",
        },
    },
    meaning="If no boy attends a girls' school, every large enough dislike of those schools gives "
    "the same matches. The term was moved far in both directions, the moments responded in only "
    "one, and the observed matches have no exception to the pattern. This is not checked when "
    "`estimate.standard_errors = false`.",
    can_report="The other terms, yes. Do not report this term's size.",
    advice="If the pattern is a rule of the market, state it as one, with `columns.available`. "
    "Otherwise merge the rare category with another.",
)

PATTERN_NEEDS_TASTES = WarningKind(
    code="match-pattern-needs-tastes",
    section=_IDENTIFICATION,
    title="A pattern needs idiosyncratic tastes",
    message="The model cannot reproduce the pattern of {terms} without idiosyncratic tastes: no "
    "effect, however large, sorts residents as the data do. This is not a rule of the market, "
    "since the data have exceptions to it. The estimate is arbitrary and has no standard error, "
    "and the other estimates may be biased. Set spec.idiosyncratic_tastes = true.",
    meaning="Say that women are 18% of surgery and 47% of the rest. Without idiosyncratic tastes, "
    "all women rank programs alike, so one takes surgery only when nothing that she prefers is "
    "left. The term was pushed until it changed no match, and the data still lie further that way.",
    can_report="No.",
    advice="A model with these tastes needs a term of human capital that really ranks residents.",
)

UNBOUNDED_TERM = WarningKind(
    code="match-unbounded-term",
    section=_IDENTIFICATION,
    title="The moments do not bound a term",
    message="The moments do not bound {terms}: a far larger effect gives the same simulated "
    "matches. The data show no rule without exceptions, but in the model those who go against "
    "this taste have no other seat left. The estimate is arbitrary and has no standard error or "
    "interval, so do not report its size. Add markets with seats to spare or, if the model has no "
    "such tastes, try spec.idiosyncratic_tastes = true.",
    meaning="If a kind of program is everyone's last resort, it is filled by the same residents "
    "however much they dislike it.",
    can_report="The other terms, if the model fits. Not this term's size, and not a rule of the "
    "market.",
    advice="If the run also warns of idiosyncratic tastes or of poor fit, resolve that first. "
    "Otherwise only markets in which those residents had a choice can help.",
)

NOT_IDENTIFIED = WarningKind(
    code="match-not-identified",
    section=_IDENTIFICATION,
    title="Parameters that are not identified",
    message="No standard error is given for {parameters}: along some combination of them the "
    "moments move no more than simulation noise, so these estimates are arbitrary. Fix one, drop "
    "a term or add moments.",
    meaning="These parameters can change together with no effect on the moments that stands out "
    "from the noise of simulation. Their `status` is `not identified`.",
    can_report="Not these parameters, or any analysis that depends on them.",
    advice="Put one under `estimate.fixed`, remove a term, or add its columns to "
    "`moments.resident_traits` or `moments.program_traits`.",
)

NOISY_JACOBIAN = WarningKind(
    code="match-noisy-jacobian",
    section=_IDENTIFICATION,
    title="A noisy Jacobian",
    message="In one direction, simulation noise is {share:.0%} of the information in the Jacobian, "
    "so the estimates and standard errors that depend on it are rough. Some parameter is weakly "
    "identified: simplify the model or add moments.",
    meaning="After the most pairs of points that a run simulates, over a tenth of the information "
    "in the moments' derivatives is still noise in some direction. The standard errors are widened "
    "to allow for it, but another seed would give noticeably different ones.",
    can_report="Yes, if no conclusion turns on a change of that size in a standard error.",
    advice="Remove weak terms, or add moments. The analysis `bootstrap` checks the standard "
    "errors.",
)

SPREAD_NEAR_ZERO = WarningKind(
    code="match-spread-near-zero",
    section=_IDENTIFICATION,
    title="A taste's spread is near zero",
    message="Within three standard errors of zero: {parameters}. The objective is lopsided there, "
    "and the true spread can be much larger than the standard error suggests, along with the "
    "resident-by-program terms. Fix it at larger values and compare objectives.",
    meaning="A random coefficient's standard deviation, as a share of utility, is within three "
    "standard errors of zero. The objective is then steep below the estimate and nearly flat "
    "above it, so a symmetric interval ends too soon.",
    can_report="The estimate, but not the upper end of its interval. Be as cautious with terms "
    "that combine a resident's and a program's traits.",
    advice="Run again with larger values under `estimate.fixed`, and see how far the objective "
    "rises and the other estimates move.",
)

MISFIT = WarningKind(
    code="match-does-not-fit",
    section=_IDENTIFICATION,
    title="The model does not fit",
    message="The model does not fit: the overidentification statistic is {statistic:.4g} on "
    "{degrees} degrees of freedom ({p_value}). The standard errors assume a correct model. The "
    "table of moments shows what is missed.",
    meaning="The simulated moments are further from the observed ones than chance explains, with "
    "a p-value below 0.001. The table `overidentification` has the test in every run with "
    "standard errors.",
    can_report="Only with the test beside it. The estimates may be biased, and the standard "
    "errors too small.",
    advice="Find the largest gaps in the table `moments`, and add terms that could explain them.",
)
