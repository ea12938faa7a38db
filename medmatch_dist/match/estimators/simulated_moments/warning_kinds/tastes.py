"""The warnings about idiosyncratic tastes, whether or not the model has them."""

from medmatch_dist.warning import Section, WarningKind

_TASTES = Section(
    "match",
    "Idiosyncratic tastes",
    "An [idiosyncratic taste](../methods/idiosyncratic-tastes.md) is one resident's random liking "
    "for one program.",
)

OMITTED_TASTES = WarningKind(
    code="match-omitted-tastes",
    section=_TASTES,
    title="The model leaves out idiosyncratic tastes",
    message="The matches show idiosyncratic tastes, which this model leaves out (the test's "
    "statistic is {statistic:.1f}, {p_value}). {has_terms}The {has_salary} of traits of programs "
    "alone are much less affected. Human-capital coefficients are too close to zero, and welfare "
    "and tuition leave these tastes out.{has_spreads} Set spec.idiosyncratic_tastes = true. A "
    "random coefficient that the model lacks can also cause this warning.",
    parts={
        "has_terms": {
            True: "The {has_salary} of {terms} are then too close to zero, often by a factor of "
            "several, and their intervals do not show it. ",
            False: "",
        },
        "has_salary": {
            True: "dollar values",
            False: "ratios",
        },
        "has_spreads": {
            True: " The spreads of random coefficients can be wrong in either direction.",
            False: "",
        },
    },
    meaning="The test in the table `idiosyncratic_test` has a p-value below 0.005. It cannot tell "
    "these tastes from other differences in taste that the model leaves out. A small market can "
    "have these tastes and pass the test.",
    can_report="Not the terms that the warning names, human capital, welfare or tuition.",
    advice="Consider whether `spec.random_coefficients` lacks a term.",
)

UNBOUNDED_TASTES = WarningKind(
    code="match-unbounded-tastes",
    section=_TASTES,
    title="Idiosyncratic tastes have no upper bound",
    message="The data do not bound taste_sd:idiosyncratic from above, nor the resident-by-program "
    "terms that grow with it. The upper ends of their intervals are extrapolated, and their "
    "standard errors are too small. Add markets, or traits of programs that matter to all.",
    meaning="Even the largest spread that was tried, in the table `idiosyncratic_profile`, is not "
    "rejected at 5%.",
    can_report="For those terms, only the lower ends of the intervals.",
    advice="Add markets, or add to `spec.utility` traits of programs that all residents value.",
)
