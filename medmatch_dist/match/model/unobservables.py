"""What residents and programs know about each other, and the data do not show.

Each *unobservable* is an object that draws itself, names the parameters that it brings, and turns
its draws into human capital or utility. No draw depends on a parameter, so that a search can
compare all its points on the same draws. `data/parts.py` chooses them from the specification.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from math import prod
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from medmatch_dist.arrays import Floats, Ints, Labels
from medmatch_dist.match.model.normal_kernel import standard_normals
from medmatch_dist.match.model.parameters import Parameters, Terms
from medmatch_dist.runtime.streams import stream

TABLE_MARGIN = 64  # a kernel may read so many tastes beyond the last program's
_TABLE_SIZE = 2**20


class Participants(Protocol):
    """What an unobservable reads of a `Market`."""

    @property
    def residents(self) -> int: ...
    @property
    def program_ids(self) -> Labels: ...


class Unobserved(NamedTuple):
    """Draws of each of the `Unobservables`, with a draw in each row."""

    ability: Floats
    quality: Floats
    coefficients: Floats
    tastes: Ints

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)

    def one(self, draw: int) -> "Unobserved":
        """Return a single draw, with its first axis kept at length 1."""
        return Unobserved._make(part[draw : draw + 1] for part in self)


class Ability:
    """Epsilon, the unobserved human capital. Its spread is 1 in the first of the `groups`."""

    def __init__(self, groups: Sequence[str]) -> None:
        self.terms: Terms = {"human_capital_sd": groups[1:]}

    def draw(self, market: Participants, rng: np.random.Generator, draws: int) -> Floats:
        return _normals(rng, draws, market.residents)

    def spread(self, parameters: Parameters, group: Ints) -> Floats:
        return np.array([1.0, *parameters.human_capital_sd]).take(group)


class Quality:
    """Xi, what all residents see in a program. It is the unit of utility."""

    terms: ClassVar[Terms] = {}

    def draw(self, market: Participants, rng: np.random.Generator, draws: int) -> Floats:
        return _normals(rng, draws, len(market.program_ids))

    def utility(self, parameters: Parameters, drawn: Floats) -> Floats:
        return drawn


class ScaledQuality(Quality):
    """Xi with a spread of its own, for a model in which something else is the unit of utility."""

    terms: ClassVar[Terms] = {"program_sd": ["unobserved"]}

    def utility(self, parameters: Parameters, drawn: Floats) -> Floats:
        return parameters.program_sd * drawn


class RandomCoefficients:
    """Eta, (draws, terms, residents): how much more than others she cares about each term."""

    def __init__(self, terms: Sequence[str]) -> None:
        self.terms: Terms = {"taste_sd": terms}

    def draw(self, market: Participants, rng: np.random.Generator, draws: int) -> Floats:
        return _normals(rng, draws, len(self.terms["taste_sd"]), market.residents)


class NoTastes:
    """The paper's assumption: a resident has no taste of her own for any one program."""

    terms: ClassVar[Terms] = {}

    @property
    def table(self) -> Floats:
        return np.zeros(0, dtype=np.float32)

    def draw(self, market: Participants, rng: np.random.Generator, draws: int) -> Ints:
        return np.zeros((draws, 0), dtype=np.int32)

    def utility(self, parameters: Parameters, drawn: Ints, who: Ints, options: Ints) -> float:
        return 0.0


@dataclass(frozen=True)
class IdiosyncraticTastes:
    """Each resident's own taste for each *option*: the programs, and then the outside option.

    That is a draw for every resident, program and simulation, and none of them is stored. Resident
    i's taste for option j is ``table[offset[i] + j]``, from one table of a million values, and a
    simulation draws only each resident's offset. A taste is tied to the program's own index, so it
    stays the same as the parameters or a policy change which programs are open.

    Attributes:
        quantiles: The quantile function of a distribution with mean 0 and variance 1.
    """

    quantiles: Callable[[Floats], Floats]

    @property
    def terms(self) -> Terms:
        return {"idiosyncratic_sd": ["idiosyncratic"]}

    @property
    def table(self) -> Floats:
        return _shuffled(self.quantiles)

    def draw(self, market: Participants, rng: np.random.Generator, draws: int) -> Ints:
        last = _TABLE_SIZE - len(market.program_ids) - TABLE_MARGIN
        return rng.integers(last, size=(draws, market.residents), dtype=np.int32)

    def utility(self, parameters: Parameters, drawn: Ints, who: Ints, options: Ints) -> Floats:
        """Return these residents' tastes for these options, which broadcast, in one draw."""
        return parameters.idiosyncratic_sd[0] * self.table[drawn[who] + options].astype(float)


def _gumbel_quantiles(shares: Floats) -> Floats:
    return (-np.log(-np.log(shares)) - np.euler_gamma) * np.sqrt(6) / np.pi


GUMBEL_TASTES = IdiosyncraticTastes(_gumbel_quantiles)


class Unobservables(NamedTuple):
    """A model's. They share a stream in this order, so one added last leaves the others' draws."""

    ability: Ability
    quality: Quality
    coefficients: RandomCoefficients
    tastes: IdiosyncraticTastes | NoTastes


def _normals(rng: np.random.Generator, *shape: int) -> Floats:
    return standard_normals(rng, prod(shape)).reshape(shape)


@cache
def _shuffled(quantiles: Callable[[Floats], Floats]) -> Floats:
    """Return evenly spaced quantiles in a fixed random order."""
    values = quantiles((np.arange(_TABLE_SIZE) + 0.5) / _TABLE_SIZE)
    return stream(0, "table of shocks").permutation(values.astype(np.float32))
