"""The access model: patients and physicians in a market that is rationed by waiting (Mark).

`data` turns the user's tables into markets, which `records` can first build from claims. `solver`
finds a market's equilibrium, `likelihood` compares it with the observed matches, and `estimation`
maximises that. `payment` is an optional first stage, and `analyses` use the estimate. Section,
table and equation numbers are those of Mark's paper.
"""

from medmatch_dist.access.problem import Problem
from medmatch_dist.access.records import tables_from_records
from medmatch_dist.access.solver.equilibrium import equilibrium
from medmatch_dist.access.spec import Columns, Estimate, Payment, Spec

__all__ = [
    "Columns",
    "Estimate",
    "Payment",
    "Problem",
    "Spec",
    "equilibrium",
    "tables_from_records",
]
