"""Demand and supply out of equilibrium (Maddala and Nelson; Baird, Daugherty and Kumar)."""

from medmatch_dist.shortage.problem import Problem
from medmatch_dist.shortage.spec import Columns, Estimate, Spec, Survey

__all__ = ["Columns", "Estimate", "Problem", "Spec", "Survey"]
