"""The likelihood over normal program effects, by methods that share nothing with medmatch's.

`utility` and `is_open` are (residents, options). The outside option is last, even if it is closed.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from tests.match.likelihood import by_hand


def by_quadrature(utility, chosen, is_open, spread, nodes=41):
    """The log likelihood, and the effects' mean and covariance, on a grid over all of them."""
    count, line = utility.shape[1] - 1, np.linspace(-5.5, 5.5, nodes)
    grid = np.stack(np.meshgrid(*[line] * count), axis=-1).reshape(-1, count)
    prior = -np.sum(grid**2, axis=1) / 2
    logs = _Posterior(utility, chosen, is_open, spread).log_joint(grid)[0] - logsumexp(prior)
    weights = np.exp(logs - logsumexp(logs))
    return (
        logsumexp(logs),
        spread * weights @ grid,
        np.cov(spread * grid.T, aweights=weights, ddof=0),
    )


class _Posterior:
    """Of z, which is the effects over their spread."""

    def __init__(self, utility, chosen, is_open, spread):
        rows = is_open.any(axis=1)
        utility = np.where(is_open, utility, -np.inf)[rows]
        self.odds = np.exp(utility - utility[np.arange(len(utility)), chosen[rows], None])
        self.taken = np.bincount(chosen[chosen >= 0], minlength=utility.shape[1] - 1)
        self.spread = spread

    def log_joint(self, z):
        """With its gradient, for each row of z."""
        factors = np.exp(self.spread * z)
        sums = factors @ self.odds[:, :-1].T + self.odds[:, -1]
        value = self.spread * z @ self.taken - np.log(sums).sum(axis=-1) - np.sum(z**2, axis=-1) / 2
        expected = factors * ((1 / sums) @ self.odds[:, :-1])
        return value, self.spread * (self.taken - expected) - z

    def normal_at_mode(self):
        count = len(self.taken)
        mode = minimize(
            lambda z: tuple(-part for part in self.log_joint(z)),
            np.zeros(count),
            jac=True,
            method="L-BFGS-B",
        ).x
        p = self.odds * np.append(np.exp(self.spread * mode), 1.0)
        p = (p / p.sum(axis=1, keepdims=True))[:, :-1]
        curvature = np.eye(count) + self.spread**2 * (np.diag(p.sum(axis=0)) - p.T @ p)
        return mode, np.linalg.inv(curvature)


class _Chains:
    """Hamiltonian Monte Carlo, at a `heat` from 0 for a given normal to 1 for the posterior."""

    def __init__(self, posterior, mean, covariance, count, rng, step):
        self._posterior, self._mean, self._rng, self.step = posterior, mean, rng, step
        self.root = np.linalg.cholesky(covariance).T
        self._x = rng.normal(size=(count, len(mean)))
        self.log_ratio, self._slope = self._ratio(self._x)

    @property
    def z(self):
        return self._mean + self._x @ self.root

    def _ratio(self, x):
        with np.errstate(all="ignore"):  # a path that overflows is rejected
            value, slope = self._posterior.log_joint(self._mean + x @ self.root)
            return value + np.sum(x**2, axis=1) / 2, slope @ self.root.T + x

    def move(self, heat):
        """Return the share of moves accepted. The normal's part of a path is a rotation."""
        x, slope, speed = self._x, self._slope, self._rng.normal(size=self._x.shape)
        before = heat * self.log_ratio - np.sum(x**2 + speed**2, axis=1) / 2
        angle = self.step * self._rng.uniform(0.5, 1.2, (len(x), 1))
        cos, sin = np.cos(angle), np.sin(angle)
        for _ in range(4):
            speed = speed + angle / 2 * heat * slope
            x, speed = cos * x + sin * speed, cos * speed - sin * x
            ratio, slope = self._ratio(x)
            speed = speed + angle / 2 * heat * slope
        after = heat * ratio - np.sum(x**2 + speed**2, axis=1) / 2
        kept = np.log(self._rng.random(len(x))) < after - before
        self._x[kept], self.log_ratio[kept], self._slope[kept] = x[kept], ratio[kept], slope[kept]
        return kept.mean()


class Annealed(NamedTuple):
    """The log likelihood, its Monte Carlo error, and (draws, chains, programs) of the effects."""

    value: float
    error: float
    effects: np.ndarray


def by_annealing(utility, chosen, is_open, spread, chains=128, heats=150, draws=60, seed=0):
    """Annealed importance sampling, from a normal that trial chains fit to the posterior."""
    posterior, rng = _Posterior(utility, chosen, is_open, spread), np.random.default_rng(seed)
    (mean, covariance), step = posterior.normal_at_mode(), 0.3
    for _ in range(2):
        trial, seen = _Chains(posterior, mean, covariance, chains, rng, step), []
        for _ in range(25):
            trial.step = step = min(step * np.exp((trial.move(1.0) - 0.75) / 2), 0.5)
            seen.append(trial.z)
        seen = np.vstack(seen[10:])
        mean, covariance = seen.mean(axis=0), 0.7 * np.cov(seen.T) + 0.3 * covariance
    run = _Chains(posterior, mean, covariance, chains, rng, step)
    logs, heat = np.full(chains, np.log(np.diag(run.root)).sum()), 0.0
    for following in np.linspace(0, 1, heats + 1)[1:] ** 3:
        logs, heat = logs + (following - heat) * run.log_ratio, following
        run.move(heat)
    effects = []
    for _ in range(draws):
        run.move(1.0)
        effects.append(spread * run.z)
    weights = np.exp(logs - logs.max())
    error = weights.std() / weights.mean() / np.sqrt(chains)
    return Annealed(logsumexp(logs) - np.log(chains), error, np.array(effects))


def scores(terms, coefficients, chosen, is_open, spread, effects):
    """Each chain's estimate of the gradient in the coefficients and the spread.

    That is the posterior mean of the gradient given the effects. The log posterior's own gradient
    has a mean of zero, so whatever it explains is taken out, which removes most of the noise.
    """
    posterior = _Posterior(terms @ coefficients, chosen, is_open, spread)
    rows, z = is_open.any(axis=1), effects.reshape(-1, effects.shape[-1]) / spread
    factors = np.pad(np.exp(spread * z), ((0, 0), (0, 1)), constant_values=1.0)
    shares = 1 / (factors @ posterior.odds.T)
    given = [
        term[np.arange(len(term)), chosen[rows]].sum()
        - np.vecdot(shares @ (posterior.odds * term), factors)
        for term in np.moveaxis(terms[rows], 2, 0)
    ]
    given = np.column_stack([*given, np.sum(z**2 - 1, axis=1) / spread])
    slopes = posterior.log_joint(z)[1]
    controls = np.column_stack([slopes, np.sum(slopes * z + 1, axis=1)])
    given -= controls @ np.linalg.lstsq(controls, given - given.mean(axis=0))[0]
    return given.reshape(*effects.shape[:2], -1).mean(axis=0)


def arrays(made, market, pairs=None):
    """One market's (terms, chosen, is_open), for the usual terms and any outside option's."""
    people, places = (t[t.market == market] for t in (made.residents, made.programs))
    outside = "outside_option" in made.spec
    chosen, is_open = by_hand.choice_sets(people, places, outside)
    if pairs is not None:
        available = pairs[pairs.market == market].available.to_numpy(dtype=bool)
        is_open[:, :-1] &= available.reshape(len(people), len(places))
    terms = np.pad(by_hand.usual_terms(people, places), ((0, 0), (0, 1), (0, 2 * outside)))
    if outside:
        terms[:, -1, 3], terms[:, -1, 4] = 1.0, people.foreign
    return terms, chosen, is_open
