"""The size of a run's sample, for the sentences that give it."""

import pandas as pd

from medmatch_dist.result import Result

_COUNTED = {"match": ("residents", "programs"), "access": ("patients", "physicians")}


def all_sample_sizes(result: Result) -> dict[str, dict[str, int]]:
    """The totals over ``all`` the markets, and over those of the ``estimation``.

    A suppressed result has them already, less any that would give a blank away.
    """
    if "sample_sizes" in result.diagnostics:
        return dict(result.diagnostics["sample_sizes"])
    markets = result.tables.get("markets")
    if markets is None:
        return {"all": {}, "estimation": {}}
    held_out = list(map(str, result.job.get("estimate", {}).get("holdout", ())))
    estimated = markets[~markets["market"].isin(held_out)]
    return {"all": _totals(result.model, markets), "estimation": _totals(result.model, estimated)}


def _totals(model: str, markets: pd.DataFrame) -> dict[str, int]:
    if model == "shortage" and "year" in markets:
        return {"market-years": len(markets)}
    sizes = {name: round(markets[name].sum()) for name in _COUNTED.get(model, ())}
    return sizes | {"markets": len(markets)}


def sample_sizes(result: Result) -> dict[str, int]:
    """Count the estimation's sample."""
    return all_sample_sizes(result)["estimation"]


def sample_phrase(result: Result, part: str = "estimation") -> str:
    """Return such words as "3,000 residents and 450 programs in 3 markets"."""
    counts = [
        f"{size:,} {name.removesuffix('s') if size == 1 else name}"
        for name, size in all_sample_sizes(result)[part].items()
    ]
    if len(counts) < 2:
        return "".join(counts)
    is_repeated = result.model == "access" and counts[-1] != "1 market"
    return f"{' and '.join(counts[:-1])} in {counts[-1]}" + ", counted once in each" * is_repeated
