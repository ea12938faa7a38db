"""What a report must know of the terms, and cannot read in their names."""

from typing import Any

import numpy as np

from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.terms import Tables
from medmatch_dist.match.spec import Spec
from medmatch_dist.workflow.references import REFERENCE_LEVELS, reference_levels


def term_kinds(design: Design, tables: Tables, spec: Spec) -> dict[str, Any]:
    """Return two diagnostics: the categories' references, and the utility terms that are 0 or 1."""
    residents = {"resident": tables.residents}
    pairs = {str(role): each.table for role, each in tables.choices.tables.items()}
    every_table = {"program": tables.programs, **residents, **pairs}
    one_sided = {"human_capital": spec.human_capital, "outside": spec.outside_option}
    references = reference_levels(design.parameters, one_sided, residents)
    references |= reference_levels(design.parameters, {"utility": spec.utility}, every_table)
    indicators = []
    for k, column in enumerate(design.terms):
        parts = [column.resident.values, column.program.values]
        parts += [market.pairs[k].table for market in design.markets if k in market.pairs]
        if all(np.all((part == 0) | (part == 1)) for part in parts):
            indicators.append(f"utility:{column.name}")
    return {REFERENCE_LEVELS: references, "indicators": indicators}
