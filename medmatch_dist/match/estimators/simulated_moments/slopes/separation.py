"""Finding utility terms whose size the matches cannot bound.

If no boy attends a girls' school, every large enough dislike of those schools gives the same
matches. A logit would call this separation. The search stops at an arbitrary point on that
plateau, where the term can outweigh all others, and slopes taken there mean nothing. So such a term
is held still while standard errors are computed, and is left out of the scale that the other terms
are measured against. Whether the observed matches show such a rule is for `plateau.py` to say.
"""

from collections import defaultdict

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.moments.simulator import Simulator

_DRAWS = 40
_FAR = 5.0  # the length of a long move, in standard deviations of utility
# Squared distances between moments, in the units of the objective.
_UNNOTICED, _CLEAR = 1.0, 9.0


def find_separation(
    simulator: Simulator, design: Design, space: ParameterSpace, values: Floats
) -> Separation:
    """The directions along which the moments notice a long move one way, and not the other.

    The rest of utility must matter too. If it does not, the term is all of observed utility, and
    what the matches cannot bound is the scale.
    """
    found = Separation.none(len(values))
    candidates = [c for c in _candidates(design, len(values)) if not space.fixed[c[1] != 0].any()]
    candidates = [candidates[k] for k in _suspects(simulator, space, values, candidates)]
    if not candidates:
        return found
    base = simulator.residuals(values[None], _DRAWS, "separation")

    def distances(points: Floats) -> Floats:
        return np.sum((simulator.residuals(points, _DRAWS, "separation") - base) ** 2, axis=1)

    moves = np.array([_long_move(space, values, direction) for _, direction in candidates])
    moved = distances(values + np.concatenate([moves, -moves])).reshape(2, -1)
    for k in np.flatnonzero((moved.min(axis=0) < _UNNOTICED) & (moved.max(axis=0) > _CLEAR)):
        lead, direction = candidates[k]
        if found.involved[direction != 0].any():
            continue
        wider = Separation(np.vstack([found.directions, direction]), (*found.leads, lead))
        far = values + moves[k] * (1 if moved[0, k] < moved[1, k] else -1)
        alone = np.where(space.in_utility_units, far - wider.remainder @ far, far)
        if distances(alone[None])[0] > _CLEAR:
            found = wider
    return found


def moved_residuals(
    simulator: Simulator, space: ParameterSpace, values: Floats, direction: Floats
) -> Floats:
    """(2, moments): how the residuals change with a long move each way along a direction."""
    points = values + np.outer([0, 1, -1], _long_move(space, values, direction))
    residuals = simulator.residuals(points, _DRAWS, "separation")
    return residuals[1:] - residuals[0]


def _suspects(
    simulator: Simulator,
    space: ParameterSpace,
    values: Floats,
    candidates: list[tuple[int, Floats]],
) -> Ints:
    """The candidates left after one draw, in which most long moves change far more than noise."""
    moves = [_long_move(space, values, direction) for _, direction in candidates]
    points = values + np.array([0 * values, *moves, *(-move for move in moves)])
    residuals = simulator.residuals(points, 1)
    moved = np.sum((residuals[1:] - residuals[0]) ** 2, axis=1).reshape(2, -1)
    # Two unrelated matches differ by about 2 in the square of each residual.
    return np.flatnonzero(moved.min(axis=0) < _CLEAR + 4 * residuals.shape[1])


def _long_move(space: ParameterSpace, values: Floats, direction: Floats) -> Floats:
    return _FAR * space.utility_scale(values) / space.observed_spread(direction) * direction


def _candidates(design: Design, parameters: int) -> list[tuple[int, Floats]]:
    """Each utility term, and each combination that moves only a reference level, with its lead."""
    unit, positions = np.eye(parameters), design.layout.blocks.positions
    terms = dict(zip(positions("utility"), design.terms, strict=True))
    candidates = [(k, unit[k]) for k in (*terms, *positions("outside"))]
    plain = {
        column.program.name: k
        for k, column in terms.items()
        if not (column.resident.name or column.place or column.pair)
    }
    resident_levels, program_levels = defaultdict(list), defaultdict(list)
    for k, column in terms.items():
        if column.place or column.pair:
            continue
        if column.resident.name and np.isin(column.resident.values, (0, 1)).all():
            resident_levels[column.term, column.program.name].append(k)
        program_levels[column.term, column.resident.name].append(k)
    for (_, program), levels in resident_levels.items():
        if program in plain:
            candidates.append((plain[program], unit[plain[program]] - unit[levels].sum(axis=0)))
    for levels in program_levels.values():
        if len(levels) > 1:
            candidates.append((levels[0], unit[levels].sum(axis=0)))
    return candidates
