"""The logit over open programs, written plainly from the user's tables."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from medmatch_dist.match import Estimate, Problem, Spec
from tests.match.known_utility import SPREAD

NO_EFFECTS = {SPREAD: 0.0}


def problem(made, spec=None, tables=None, **estimate):
    spec = Spec(**made.spec | (spec or {}))
    return Problem(
        made.residents, made.programs, spec, estimate=Estimate(**estimate), **(tables or {})
    )


def fit(*arguments, **keywords):
    return problem(*arguments, **keywords).fit(serial=True)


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


def integrated_log_likelihood(utility, chosen, is_open, spread, draws):
    """The log likelihood over normal effects of every option, by importance sampling.

    The draws come from a normal at the posterior's mode, and are the same in every call.
    """
    count = utility.shape[1]
    odds = np.exp(utility - utility.max()) * is_open[:, :count]
    taken, own = np.bincount(chosen, minlength=count), odds[np.arange(len(chosen)), chosen]

    def log_joint(z):
        logit = spread * z @ taken - np.log(np.exp(spread * z) @ odds.T).sum(axis=-1)
        return np.log(own).sum() + logit - np.sum(z**2, axis=-1) / 2

    def probabilities(z):
        weights = odds * np.exp(spread * z)
        return weights / weights.sum(axis=1, keepdims=True)

    mode = minimize(
        lambda z: -log_joint(z),
        np.zeros(count),
        jac=lambda z: z - spread * (taken - probabilities(z).sum(axis=0)),
        method="L-BFGS-B",
    ).x
    p = probabilities(mode)
    root = np.linalg.cholesky(np.eye(count) + spread**2 * (np.diag(p.sum(axis=0)) - p.T @ p))
    normal = np.random.default_rng(0).normal(size=(draws // 2, count))
    normal = np.vstack([normal, -normal])
    logs = log_joint(mode + normal @ np.linalg.inv(root)) + np.sum(normal**2, axis=1) / 2
    return logsumexp(logs) - np.log(len(logs)) - np.log(np.diag(root)).sum()


def usual_terms(residents, programs):
    """(residents, programs, terms): pay, size and home."""
    home = np.equal.outer(residents.home.to_numpy(), programs.area.to_numpy())
    return np.stack(np.broadcast_arrays(programs.pay, programs["size"], home), axis=2)
