"""Hiding figures that rest on only a few people, in every output but ``result.json``."""

from medmatch_dist.report.disclosure.counts import without_small_cells
from medmatch_dist.report.disclosure.release import min_cell_of, suppressed
from medmatch_dist.report.disclosure.texts import masked

__all__ = ["masked", "min_cell_of", "suppressed", "without_small_cells"]
