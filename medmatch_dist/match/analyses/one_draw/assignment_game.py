"""The competitive equilibria behind implicit tuition, for one market and one draw.

A pair's surplus is the resident's output plus her utility without salary. The data do not show
output, so each kind of market needs its own way around that.

- Without an outside option everyone works, as in the paper, and output then changes no tuition.
- With restricted choice sets the same holds, but a resident may have no alternative to her program.
  Only her output then limits what it could charge her, and her highest tuition is infinite.
- With an outside option, output decides who works. It is taken to be the market's mean salary, plus
  any amount that the user gives. More output would draw more residents in, and raise every price.
"""

from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints, seats_taken
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.unobservables import Unobserved
from medmatch_dist.match.model.utilities import human_capital, outside_utility, utility_matrix
from medmatch_dist.match.solvers.competitive import Equilibrium, Method, Optimal, equilibria
from medmatch_dist.match.solvers.flow_kernel import assign_by_paths, highest_prices, losses

EXTREMES: tuple[Optimal, Optimal] = ("worker", "program")
_NEGLIGIBLE = 1e-6  # as a share of the largest surplus


class Game(NamedTuple):
    """What defines the game, beside the market and the parameters.

    Attributes:
        salary: The index of salary among the utility terms.
        method: How to solve it.
        extra_output: Output less the market's mean salary, in units of the salary term.
    """

    salary: int
    method: Method
    extra_output: float


class _Solution(NamedTuple):
    """A solved game, in units of utility.

    Attributes:
        lowest: The worker-optimal equilibrium.
        charged: For each resident who works, the most that her program could charge her.
        margin: A tuition below half of this is zero but for rounding.
    """

    lowest: Equilibrium
    charged: Floats
    margin: float


def solve(market: Market, point: Floats, unobserved: Unobserved, draw: int, game: Game) -> Floats:
    """Solve one draw's assignment game, in units of utility.

    Returns:
        One vector: each program's lowest tuition, then each program's number of residents, and
        then the most that each working resident could be charged. NaN follows for each of the rest.
    """
    surplus = utility_matrix(market, point, unobserved, game.salary)
    if market.outside is not None:
        # Salary is centred, so utility without that term is utility at the market's mean salary.
        surplus += game.extra_output * market.layout.split(point).utility[game.salary]
        surplus -= outside_utility(market, point, unobserved)[:, None]
        surplus[~market.choice_sets()] = -np.inf
        solution = _with_outside_option(surplus, market.capacity, game.method)
    elif is_restricted(market):
        choice_sets = market.choice_sets()
        surplus[~choice_sets] = -np.inf
        works = _placeable(choice_sets, market.capacity, human_capital(market, point, unobserved))
        solution = _with_restricted_choices(surplus[works], market.capacity, game.method)
    else:
        if market.residents > (seats := market.capacity.sum()):
            best_first = np.argsort(-human_capital(market, point, unobserved), kind="stable")
            surplus = surplus[best_first[:seats]]
        solution = _with_free_choice(surplus, market.capacity, game.method)
    (assignment, tuition, _), charged, margin = solution
    filled = seats_taken(assignment, market.programs)
    idle = np.full(market.residents - len(charged), np.nan)
    tuition, charged = (np.where(np.abs(each) < margin / 2, 0, each) for each in (tuition, charged))
    return np.concatenate([tuition, filled, charged, idle])


def is_restricted(market: Market) -> bool:
    """Return whether some program with seats is not available to some resident."""
    return market.available is not None and not market.choice_sets()[:, market.capacity > 0].all()


def _with_free_choice(surplus: Floats, capacity: Ints, method: Method) -> _Solution:
    """Solve the paper's game, in which everyone can go anywhere and there is a seat for each.

    Footnote 5 of the appendix puts everyone to work, by making each resident's worst program just
    acceptable. With an empty seat anywhere, that choice changes no tuition: a resident's
    alternative is then always another program, however valuable her output makes working.
    """
    surplus -= surplus.min(axis=1, where=capacity > 0, initial=np.inf, keepdims=True)
    # A resident would be indifferent between her worst program and none. The margin makes her work.
    margin = _NEGLIGIBLE * (surplus.max() or 1.0)
    surplus += margin
    lowest, highest = equilibria(surplus, capacity, method, EXTREMES)
    filled = np.bincount(lowest.assignment, minlength=len(capacity))
    own, alternative = (np.arange(len(surplus)), highest.assignment), highest.payoff
    if len(surplus) < capacity.sum() and np.count_nonzero(filled < capacity) == 1:
        # The residents of the only program with room have no other free seat to move to. At the
        # other programs' prices their best alternative can be below zero, the value of their worst
        # program. `highest.payoff` stops at zero, so the alternative is computed again here.
        net = np.where(capacity > 0, surplus - highest.tuition, -np.inf)
        net[own] = -np.inf
        alternative = np.where(np.isfinite(best := net.max(axis=1)), best, alternative)
    return _Solution(lowest, surplus[own] - alternative, margin)


def _with_outside_option(surplus: Floats, capacity: Ints, method: Method) -> _Solution:
    """Solve the game as it stands. `surplus` is measured from each resident's outside option."""
    lowest, highest = equilibria(surplus, capacity, method, EXTREMES)
    works = np.flatnonzero(highest.assignment >= 0)
    charged = surplus[works, highest.assignment[works]] - highest.payoff[works]
    return _Solution(lowest, charged, _NEGLIGIBLE * surplus.max(initial=0.0))


def _with_restricted_choices(surplus: Floats, capacity: Ints, method: Method) -> _Solution:
    """Solve the game for residents who can all be placed, when output is large enough that all are.

    To make her worst program just acceptable is not enough here, because a resident with few
    choices can be outbid at all of them. Once everyone works, more output changes no lowest price.
    """
    surplus -= surplus.min(axis=1, where=np.isfinite(surplus), initial=np.inf, keepdims=True)
    output = widest = surplus.max(initial=0.0) or 1.0
    (lowest,) = equilibria(surplus + output, capacity, method, ["worker"])
    while (lowest.assignment < 0).any():
        output *= 4
        (lowest,) = equilibria(surplus + output, capacity, method, ["worker"])

    offered = np.flatnonzero(capacity)
    surplus, program = surplus.take(offered, axis=1), np.searchsorted(offered, lowest.assignment)
    loss = losses(surplus, program)
    loss[:, -1] = np.inf  # no tuition is so high that a resident would rather not work
    has_room = np.bincount(program, minlength=len(offered)) < capacity[offered]
    net = surplus - highest_prices(loss, lowest.tuition[offered], has_room)
    own = np.arange(len(surplus)), program
    net[own] = -np.inf
    return _Solution(lowest, surplus[own] - net.max(axis=1), _NEGLIGIBLE * widest)


def _placeable(choice_sets: Flags, capacity: Ints, ability: Floats) -> Flags:
    """Flag the residents who work: each who can be placed together with all the better ones who do.

    That set is the assignment with the greatest total of any score that rises with `ability`.
    """
    best_first = np.argsort(-ability, kind="stable")
    score = np.arange(len(ability), 0.0, -1)[:, None]
    offered = np.flatnonzero(capacity)
    scores = np.where(choice_sets[np.ix_(best_first, offered)], score, -np.inf)
    works = np.empty(len(ability), dtype=bool)
    works[best_first] = assign_by_paths(scores, capacity[offered])[0] >= 0
    return works
