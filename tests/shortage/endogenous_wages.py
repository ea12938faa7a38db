"""Markets with endogenous wages, and their estimating equations written out from the model.

Fits are cached, so the files that use `fit` or `reference` are in the xdist group ``shortage``.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import block_diag

import medmatch_dist as mm

COUNT = 400
SPEC = {"quantity": "fte", "demand": "log(wage) + x", "supply": "log(wage) + z + v"}


def make_markets(count, seed=0):
    """The wage's own shock moves both sides. Each market has two years."""
    rng = np.random.default_rng(seed)
    x, z, v, shock, demand, supply = rng.normal(size=(6, count))
    log_wage = 0.1 * x - 0.1 * z - 0.05 * v + 0.15 * shock
    demand = 21 - 12 * log_wage + 3 * x + 1.5 * shock + 1.5 * demand
    supply = 20 + 7 * log_wage + 3 * z + v - shock + 1.5 * supply
    table = pd.DataFrame({"x": x, "z": z, "v": v, "wage": np.exp(log_wage)})
    table = table.assign(fte=np.minimum(demand, supply), excess=demand - supply)
    return table.assign(market=1000 + np.arange(count) // 2, year=np.arange(count) % 2)


TABLE = make_markets(COUNT)
ONE, WAGE = np.ones(COUNT), np.log(TABLE.wage.to_numpy())
INSTRUMENTS = np.column_stack([ONE, TABLE.x, TABLE.z, TABLE.v])
FIRST = np.linalg.lstsq(INSTRUMENTS, WAGE, rcond=None)[0]


def problem(first_stage, table=TABLE, spec=None, **estimate):
    spec = mm.shortage.Spec(**SPEC | (spec or {}), first_stage=first_stage)
    settings = mm.shortage.Estimate(**{"starts": 1} | estimate)
    return mm.shortage.Problem(table, spec, estimate=settings)


@cache
def fit(first_stage, errors):
    return problem(first_stage, standard_errors=errors, replicates=20).fit(serial=True)


def each_market(values, first_stage):
    """Maddala and Nelson's log likelihood, and the mean and variance of excess demand.

    `values` are the parameters, followed by the first stage's coefficients if there is one.
    """
    wage, q, shifts = WAGE, TABLE.fte.to_numpy(), np.zeros((2, COUNT))
    if first_stage == "fitted":
        wage = INSTRUMENTS @ values[-4:]
    elif first_stage:
        shifts = np.outer(values[9:11], WAGE - INSTRUMENTS @ values[-4:])
    means = shifts + np.array(
        [values[:3] @ [ONE, wage, TABLE.x], values[3:7] @ [ONE, wage, TABLE.z, TABLE.v]]
    )
    sd = values[7:9, None]
    z = (q - means) / sd
    density, beyond = np.exp(-z * z / 2) / np.sqrt(2 * np.pi), stats.norm.sf(z)
    branches = beyond * (density / sd)[::-1]
    chance, gap = branches / branches.sum(axis=0), density / beyond - z
    excess = np.subtract(*(chance * sd * gap))
    square = (chance * sd**2 * (1 - z * gap)).sum(axis=0)
    return np.log(branches.sum(axis=0)), excess, square - excess**2


def jacobian(function, at, step=1e-4):
    moves = [function(at + h) - function(at - h) for h in step * np.eye(len(at))]
    return np.moveaxis(np.array(moves), 0, -1) / (2 * step)


@cache
def reference(first_stage):
    """The estimates of both stages, and their covariance by each method.

    The clustered one has no correction for leverage.
    """
    own = fit(first_stage, "hessian").parameters.estimate.to_numpy()
    at, k = np.append(own, FIRST if first_stage else []), len(own)

    def equations(values):
        scores = jacobian(
            lambda v: each_market(np.append(v, values[k:]), first_stage)[0], values[:k]
        )
        if not first_stage:
            return scores
        return np.hstack([scores, INSTRUMENTS * (WAGE - INSTRUMENTS @ values[k:])[:, None]])

    each, slope = equations(at), jacobian(lambda v: equations(v).sum(axis=0), at)
    assert np.abs(np.linalg.solve(slope, each.sum(axis=0))).max() < 1e-5
    sums = each[::2] + each[1::2]
    # Murphy and Topel use the information equality for the likelihood's own scores.
    plain = each.T @ each
    plain[:k, :k] = -slope[:k, :k]
    if first_stage is True:
        plain = block_diag(plain[:k, :k], plain[k:, k:])
    clustered = sums.T @ sums * len(sums) / (len(sums) - 1)
    middles = {"hessian": plain, "robust": each.T @ each, "cluster": clustered}
    bread = np.linalg.inv(slope)
    return at, {name: bread @ middle @ bread.T for name, middle in middles.items()}
