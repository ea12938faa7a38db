"""The warnings about bounds, ratios and dollar values, which either estimator can give."""

from medmatch_dist.warning import Section, WarningKind

_SEARCH = Section("match", "The search")
_RATIOS = Section("match", "Ratios and dollar values")

AT_BOUND = WarningKind(
    code="match-at-bound",
    section=_SEARCH,
    title="A parameter at its bound",
    message="{parameter} ended at its bound ({value:.4g}). It has no standard error, and no ratio "
    "that involves it has an error or an interval. Widen the bound in [estimate.bounds], or fix "
    "the parameter.",
    meaning="The search stopped at a limit, which is either yours or a default that comes from "
    "the data. The parameter's `status` is `at bound`.",
    can_report="Not that parameter, nor a ratio or a dollar value that involves it. The other "
    "estimates depend on where the limit is.",
    advice="If you mean to impose the value, put it under `estimate.fixed`.",
)

MORE_THAN_QUALITY = WarningKind(
    code="match-more-than-shared-quality",
    section=Section("match", "Shared quality"),
    title="Programs' outcomes are more alike than shared quality can explain",
    message="Programs with the same {columns} fare more alike than the estimate allows, even if "
    "they share all their unobserved quality. It would need a standard deviation {factor:.1f} "
    "times as large, and the standard errors take it to have that. Use ratios and dollar values, "
    "and not the levels of utility's coefficients.",
    meaning="The shares in the table `shared_quality` add up to 1, and the correlation that they "
    "should reproduce is still clearly higher than the model's. Either the estimate overstates the "
    "scale of utility, or something else that these programs have in common moves the match.",
    can_report="The ratios and dollar values, with their intervals. Not the coefficients of "
    "utility, nor the shares. Analyses and `desirability` give unobserved quality too small a "
    "part.",
    advice="If you fixed or bounded a parameter of utility, free it. Otherwise look for a term "
    "that `spec.utility` lacks, and for seats that were not open to everyone.",
)

ZERO_DENOMINATOR = WarningKind(
    code="match-zero-denominator",
    section=_RATIOS,
    title="The chosen denominator is zero",
    message="spec.relative_to is zero, so ratios are to {parameter}. Name a term whose "
    "coefficient is not zero.",
    meaning="The coefficient that you chose to divide by is exactly zero, so the table `ratios` "
    "divides by another.",
    can_report="Yes, as ratios to the term that the warning names.",
    advice="Change `spec.relative_to`, or take the term out of `estimate.fixed`.",
)

WEAK_DENOMINATOR = WarningKind(
    code="match-weak-denominator",
    section=_RATIOS,
    title="A denominator is near zero",
    message="{parameter} is within three standard errors of zero, so the standard errors of "
    "ratios to it are unreliable. Use their lower and upper limits, or divide by a stronger term, "
    "through spec.relative_to.",
    meaning="The table `ratios` or `willingness_to_pay` divides by an imprecise coefficient. Such "
    "a ratio is far from normally distributed.",
    can_report="Report the columns `lower` and `upper`, which allow for this and may be infinite. "
    "Do not report `std_error`.",
    advice="Dollar values always divide by salary, whatever `spec.relative_to` names.",
)

SALARY_NOT_POSITIVE = WarningKind(
    code="match-salary-not-positive",
    section=_RATIOS,
    title="Salary does not raise utility",
    message="{salary} is not above zero, so nothing has a value in dollars. Use the ratios.",
    meaning="The salary coefficient is zero or negative, so there is no table "
    "`willingness_to_pay`. A common cause is that less attractive programs pay more.",
    can_report="The ratios to another term, yes. There are no dollar values.",
    advice="Give salary an instrument in `spec.instruments`, or add the traits that higher pay "
    "makes up for.",
)

DOLLAR_VARIES = WarningKind(
    code="match-dollar-varies",
    section=_RATIOS,
    title="A dollar has no single value",
    message="Salary has a random coefficient or enters other terms, but willingness to pay "
    "divides by {salary} alone. It holds only for a resident of average taste, where those terms "
    "do not move with salary.",
    meaning="A dollar is worth more to some residents, or at some programs, than to others, but "
    "the table `willingness_to_pay` uses one value.",
    can_report="Yes, as the value to a resident of average taste for whom the other terms with "
    "salary are zero.",
    advice="For values that hold for everyone, let salary enter `spec.utility` once, and leave it "
    "out of `spec.random_coefficients`.",
)
