"""The sentence that goes under a table whose figures rest on an assumption of the model."""

from collections.abc import Mapping

from medmatch_dist.result import Result

_KEY = "assumes_no_idiosyncratic_tastes"


def table_notes(result: Result) -> dict[str, str]:
    """Return the sentence for each table that needs one: those that price the terms of utility."""
    if _KEY not in result.diagnostics:
        return {}
    names = [name for name in ("ratios", "willingness_to_pay") if name in result.tables]
    for record in result.analyses.values():
        if record["settings"]["kind"] == "dollars":
            names += record["tables"]
    return dict.fromkeys(names, result.diagnostics[_KEY])


def comparison_note(results: Mapping[str, Result]) -> str:
    """Return what a reader of several runs side by side must know of their assumptions."""
    sentences = []
    assuming = [run for run, result in results.items() if _KEY in result.diagnostics]
    if assuming:
        sentences.append(
            f"These runs assume no idiosyncratic tastes: {', '.join(assuming)}. If residents "
            "have them, those runs understate what a resident-by-program term is worth."
        )
    matches = {run: result for run, result in results.items() if result.model == "match"}
    logits = [run for run, result in matches.items() if result.job.get("spec", {}).get("priority")]
    if 0 < len(logits) < len(matches):
        sentences.append(
            f"These runs have an observed order of choice: {', '.join(logits)}. Their coefficients "
            "are in another unit than the others', so compare dollars or ratios."
        )
    return " ".join(sentences)
