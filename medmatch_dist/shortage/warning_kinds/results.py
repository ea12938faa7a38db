"""The warnings of the analyses, and those about the results of earlier releases."""

from medmatch_dist.warning import Section, WarningKind

_ANALYSES = Section("shortage", "Analyses")

MODEL_LEFT_OUT = WarningKind(
    code="shortage-model-left-out",
    section=_ANALYSES,
    title="A model is left out of a comparison",
    message="{model} is left out. {reason}",
    meaning="In a `compare` analysis, no start found an interior maximum of this model. If the "
    "name ends in `trained`, only its fit without the held-out markets failed, and it has no "
    "forecasts. Any other warning about a compared model's fit is among the analysis's notes.",
    can_report="The other models, yes. Say that this one had no estimate.",
    advice="Raise `estimate.starts`, or remove terms.",
)

POOR_FORECAST = WarningKind(
    code="shortage-poor-forecast",
    section=_ANALYSES,
    title="The held-out markets are forecast badly",
    message="The forecasts of {model} miss the held-out markets by more than twice as much as its "
    "fit to the others would suggest, which chance does not explain. Likely causes: demand or "
    "supply differs there, as with a year's effect that the other markets cannot estimate; a term "
    "that the formulas lack; a quantity in another unit. Do not carry the estimates over to such "
    "markets.",
    meaning="In `compare`, `expectation_mspe` is over four times what the fit to the other "
    "markets implies, and an F test rejects equality at 0.01%.",
    can_report="Yes, as a failed check.",
    advice="Check the held-out markets' data. If they are sound, add terms for what sets them "
    "apart.",
)

_EARLIER = Section(
    "shortage",
    "Results of earlier releases",
    "These appear when you run a job into a folder that an earlier release wrote, or add an "
    "analysis to its result.",
)

SAVED_FITTED_WAGES = WarningKind(
    code="shortage-saved-fitted-wages",
    section=_EARLIER,
    title="A saved result used fitted wages",
    message='This result is from a release in which spec.first_stage = true meant what "fitted" '
    "means now: predicted wages in place of wages, which is biased. Any analysis that is added "
    "keeps that meaning. Estimate again, into another folder or with --overwrite. That gives the "
    "control function.",
    meaning="The saved estimate has [the bias of fitted wages](#fitted-wages-are-biased).",
    can_report="No.",
)

SAVED_TOTALS = WarningKind(
    code="shortage-saved-totals",
    section=_EARLIER,
    title="A saved result added up a transformed quantity",
    message="This result is from a release that added up the quantity as it stood, and could take "
    "elasticities in the wrong one of its columns. Estimate again, into another folder or with "
    "--overwrite. That gives totals in people.",
    meaning="`spec.quantity` is an expression such as `log(fte)`, and the saved totals are sums "
    "of that expression and not of people.",
    can_report="The coefficients, but not the totals or the elasticities.",
)

SAVED_NO_COVARIANCE = WarningKind(
    code="shortage-saved-no-covariance",
    section=_EARLIER,
    title="A saved result lacks the first stage's covariance",
    message="This result does not record how its first stage varies with its parameters, so these "
    "standard errors may be too large. Estimate again to correct them.",
    meaning="A `groups` analysis needs the table `first_stage_covariance`, which the saved result "
    "does not have.",
    can_report="The totals, yes. Their intervals may be wider than they need be.",
    advice="Run the job with `--overwrite`, or into another folder.",
)
