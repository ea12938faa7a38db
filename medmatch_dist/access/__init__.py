"""Patients and physicians, rationed by waiting (Mark)."""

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
