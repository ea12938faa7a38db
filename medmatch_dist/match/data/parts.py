"""Chooses the model's unobservables and its assignment rule from the specification."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.match.data.order import order_scores
from medmatch_dist.match.data.roster import Roster
from medmatch_dist.match.data.terms import Tables
from medmatch_dist.match.model.assignment.rules import EstimatedOrder, ObservedOrder
from medmatch_dist.match.model.market import AssignmentRule
from medmatch_dist.match.model.parameters import IDIOSYNCRATIC
from medmatch_dist.match.model.unobservables import (
    GUMBEL_TASTES,
    Ability,
    NoTastes,
    Quality,
    RandomCoefficients,
    ScaledQuality,
    Unobservables,
)
from medmatch_dist.match.spec import Spec


class Rules(NamedTuple):
    """How to make each market's rule, and any traits of residents that the rules are read from."""

    of: Callable[[Roster], AssignmentRule]
    traits: dict[str, Floats]


def choose_rules(spec: Spec, tables: Tables, rosters: Sequence[Roster]) -> Rules:
    if spec.priority is None:
        return Rules(lambda roster: EstimatedOrder(), {})
    scores = order_scores(tables, rosters, spec.priority)
    return Rules(
        lambda roster: ObservedOrder(np.argsort(-scores[roster.resident_rows])),
        {f"normal_score({spec.priority})": scores},
    )


def choose_unobservables(spec: Spec, groups: list[str], random_terms: list[str]) -> Unobservables:
    """`groups` names the variance groups, and `random_terms` those with a random coefficient."""
    ability, coefficients = Ability(groups), RandomCoefficients(random_terms)
    if spec.priority is not None:  # the likelihood is a logit's, whose tastes are utility's unit
        return Unobservables(ability, ScaledQuality(), coefficients, GUMBEL_TASTES)
    if not spec.idiosyncratic_tastes:
        return Unobservables(ability, Quality(), coefficients, NoTastes())
    if "idiosyncratic" in random_terms:
        raise InputError(
            f"spec.random_coefficients: {IDIOSYNCRATIC} is already the name of the spread of "
            "idiosyncratic tastes. Rename the column, or write I(idiosyncratic) in both formulas."
        )
    return Unobservables(ability, Quality(), coefficients, GUMBEL_TASTES)
