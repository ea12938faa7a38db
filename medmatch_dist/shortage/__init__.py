"""Demand and supply out of equilibrium (Maddala and Nelson; Baird, Daugherty and Kumar).

Each market has a demand and a supply, and only the lesser of the two is observed. Indicators, such
as the share of employers who want to hire, rise with the difference between them.

`data` turns the user's tables into a `Sample`, and `likelihood` states the model's formulas.
`estimation` searches for the maximum, and computes its standard errors and the shortages that it
implies. `analyses` holds what a job can ask for afterwards. Numbers of sections, equations and
tables are those of Baird, Daugherty and Kumar's paper.
"""

from medmatch_dist.shortage.problem import Problem
from medmatch_dist.shortage.spec import Columns, Estimate, Spec, Survey

__all__ = ["Columns", "Estimate", "Problem", "Spec", "Survey"]
