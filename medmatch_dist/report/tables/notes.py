"""The note under a manuscript's table: what it shows, from what sample, and by what method."""

import re

import pandas as pd

from medmatch_dist.report.assumptions import table_notes
from medmatch_dist.report.labels import Labels
from medmatch_dist.result import Result

# The tables of an estimate that get a note. An analysis's tables have their captions.
_CAPTIONS = {
    "parameters": "",
    "ratios": "Each coefficient is divided by that of {}.",
    "willingness_to_pay": (
        "Salary that a resident would give up for one unit of each term. For an indicator, that is "
        "yes against no."
    ),
    "elasticities": "Elasticities to the wage, averaged over markets.",
    "totals": "Expected demand and supply, added up over markets.",
}
_OTHER_METHODS = {
    "first_stage": "Least squares, in the first stage.",
    "payment_choice": "A penalised logit of physicians' choice of a payment model.",
    "response_model": "A logit of whether the survey was answered.",
}
_ERRORS = {
    "sandwich": "the sandwich formula",
    "outer_product": "the outer product of the scores",
    "hessian": "the curvature of the likelihood",
    "robust": "the sandwich formula",
    "cluster": "a clustered sandwich formula",
    "two_way": "a sandwich formula, clustered by patient type and by physician",
    "panel": "a sandwich formula that allows for the same patients in several years",
    "bootstrap": "a bootstrap",
}
_JOB_KEY = re.compile(r"\b(spec|estimate|analysis)\.[a-z]|simulation_error")
_METHODS = {"2sls": "two-stage least squares", "3sls": "three-stage least squares"}


def table_note(result: Result, name: str, brackets: str, sample: str, labels: Labels) -> str:
    """Return the note of one table. `brackets` is its layout's own note, as on its parentheses."""
    record = next((r for r in result.analyses.values() if name in r["tables"]), None)
    estimate = f"by {method(result)}, from {sample}" if result.is_estimated and sample else ""
    if record is not None:
        sentences = [record["tables"][name]["text"], brackets]
        if estimate and record["settings"].get("parameters") == {}:
            sentences.append(f"The model is estimated {estimate}.")
        # A description's notes are about its regressions, and not about its main table.
        if not record["tables"][name]["detail"] and record["settings"].get("kind") != "describe":
            sentences += record["notes"]
    elif name in _CAPTIONS:
        below = result.tables[name].get("relative_to", pd.Series([""]))
        sentences = [_CAPTIONS[name].format(labels.in_sentence("".join(below[:1]))), brackets]
        if estimate:
            has_errors = bool(result.tables[name].filter(like="std_error").notna().any(axis=None))
            sentences += [f"Estimated {estimate}.", _standard_errors(result) * has_errors]
        if name == "parameters":
            sentences.append(units(result) if estimate else "The parameters were given.")
    else:
        sentences = [_OTHER_METHODS.get(name, ""), brackets]
    text = " ".join(filter(None, [*sentences, table_notes(result).get(name)]))
    # Advice on keys and columns is for the author, who has it in the report, and not for readers.
    kept = (sentence for sentence in re.split(r"(?<=\.) ", text) if not _JOB_KEY.search(sentence))
    return labels.in_text(" ".join(kept))


def method(result: Result) -> str:
    """Return the estimator's name, as it would follow "estimated by"."""
    if result.model == "match" and "moments" in result.tables:
        steps = "two-step " if "first_step" in result.tables else ""
        return (
            f"the {steps}method of simulated moments, with {len(result.tables['moments'])} moments "
            f"and {result.job['estimate']['draws']:,} draws"
        )
    return _METHODS.get(result.diagnostics.get("method", ""), "maximum likelihood")


def units(result: Result) -> str:
    """Say in what units the coefficients are, where the data do not decide that."""
    if result.model == "access":
        return "Coefficients are log odds against staying unmatched, before any waiting."
    if result.model != "match":
        return ""
    if result.job["spec"].get("priority"):
        return "Utility is in the units of a logit."
    return (
        "Utility is in standard deviations of programs' unobserved quality, and human capital in "
        "those of its own unobserved part."
    )


def _standard_errors(result: Result) -> str:
    shared = list(result.diagnostics.get("shared_quality", {}).get("columns", ()))
    if result.model == "match":
        kind = "sandwich" if "moments" in result.tables or shared else "hessian"
    else:
        kind = result.diagnostics.get("standard_errors", "")
    is_instrumented = result.model == "match" and "first_stage" in result.tables
    sentences = [f"Standard errors come from {_ERRORS[kind]}." if kind in _ERRORS else ""]
    if shared:
        sentences.append(
            f"They allow for unobserved quality that is shared by {' and by '.join(shared)}."
        )
    sentences += ["Salary is instrumented, with a control function."] * is_instrumented
    return " ".join(filter(None, sentences))
