"""The logit over open programs, written plainly from the user's tables."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import logsumexp

from medmatch_dist.match import Estimate, Problem, Spec
from medmatch_dist.match.estimators.likelihood.choices import Choices
from medmatch_dist.match.estimators.likelihood.laplace import Laplace
from tests.match.known_utility import SPREAD
from tests.match.reference import serial_dictatorship

NO_EFFECTS = {SPREAD: 0.0}


def problem(made, spec=None, tables=None, **estimate):
    spec = Spec(**made.spec | (spec or {}))
    return Problem(
        made.residents, made.programs, spec, estimate=Estimate(**estimate), **(tables or {})
    )


def fit(*arguments, **keywords):
    return problem(*arguments, **keywords).fit(serial=True)


def laplace(market, coefficients, variance):
    choices = Choices(market)
    return Laplace(choices, coefficients, variance, np.zeros(len(choices.programs)))


def posterior(market, coefficients, spread):
    """medmatch's mean and standard deviation of each effect less their average, in table order."""
    order = np.argsort(Choices(market).programs)
    found = laplace(market, coefficients, spread**2).posterior(np.full(len(order), 1 / len(order)))
    return found[0][order], np.sqrt(found[1][order])


def choice_sets(residents, programs, outside=False):
    """Who took which option, and (residents, options) which were open. Outside is the last."""
    seats = np.append(programs.capacity, len(residents) * outside)
    position = {name: j for j, name in enumerate(programs.program)}
    chosen = np.array([position.get(name, -1) for name in residents.program])
    is_open = np.zeros((len(residents), len(seats)), dtype=bool)
    for i in np.argsort(residents["rank"].to_numpy()):
        is_open[i] = seats > 0
        seats[chosen[i]] -= 1
    return chosen, is_open


def log_likelihood(utility, chosen, is_open):
    """`utility` is (..., residents, options)."""
    utility = np.where(is_open, utility, -np.inf)
    own = utility[..., np.arange(len(chosen)), chosen]
    return np.sum(own - logsumexp(utility, axis=-1), axis=-1)


def conditional_logit(terms, chosen, is_open):
    """The estimates, their covariance and the log likelihood, for (residents, options, terms)."""

    def deviations(beta):
        utility = np.where(is_open, terms @ beta, -np.inf)
        p = np.exp(utility - logsumexp(utility, axis=1, keepdims=True))
        return p, terms - np.einsum("ij,ijk->ik", p, terms)[:, None]

    def hessian(beta):
        p, x = deviations(beta)
        return np.einsum("ij,ijk,ijl->kl", p, x, x)

    found = minimize(
        lambda beta: -log_likelihood(terms @ beta, chosen, is_open),
        np.zeros(terms.shape[2]),
        jac=lambda beta: -deviations(beta)[1][np.arange(len(chosen)), chosen].sum(axis=0),
        hess=hessian,
        method="trust-exact",
        options={"gtol": 1e-7},
    )
    return found.x, np.linalg.inv(hessian(found.x)), -found.fun


def usual_terms(residents, programs):
    """(residents, programs, terms): pay, size and home."""
    home = np.equal.outer(residents.home.to_numpy(), programs.area.to_numpy())
    return np.stack(np.broadcast_arrays(programs.pay, programs["size"], home), axis=2)


def chosen_again(made, seed, options=None, outside=None):
    """Let the residents choose again, and return the economy and its table of pairs, or None.

    Each has only `options` random programs, or an outside option that is worth `outside`.
    """
    rng, residents, pairs = np.random.default_rng([seed, 1]), [], []
    for name, places in made.programs.groupby("market"):
        people = made.residents[made.residents.market == name]
        available = rng.random((len(people), len(places))).argsort(axis=1) < (options or np.inf)
        utility = places.common.to_numpy() + 1.5 * usual_terms(people, places)[:, :, 2]
        unmatched = 1.5 * people.foreign + (-1e9 if outside is None else outside)
        utility = np.column_stack([np.where(available, utility, -np.inf), unmatched])
        utility += rng.gumbel(size=utility.shape)
        order, seats = (
            np.argsort(people["rank"].to_numpy()),
            np.append(places.capacity, len(people)),
        )
        taken = serial_dictatorship(utility, order, seats)
        residents.append(people.assign(program=np.append(places.program, None)[taken]))
        every = people[["market", "resident"]].merge(places.program, how="cross")
        pairs.append(every.assign(available=1 * available.ravel()))
    made = made._replace(residents=pd.concat(residents))
    if outside is not None:
        truth = made.truth | {"outside:Intercept": outside, "outside:foreign": 1.5}
        made = made._replace(spec=made.spec | {"outside_option": "foreign"}, truth=truth)
    return made, pd.concat(pairs, ignore_index=True) if options else None
