"""Table B.2 again, under two guesses at how the published study differs from its description.

A pair fails to meet with probability 1 - exp(-rho), as when rho times the number of pairs are
picked with replacement. Predictions are for the whole market, unmatched residents included.
"""

import numpy as np

from benchmarks.accuracy.misspecification import PUBLISHED, UNMATCHED
from medmatch_dist.match import deferred_acceptance
from medmatch_dist.match.study.grid_estimator import GridEstimator

PROGRAMS, SEATS, DRAWS, REPLICATIONS = 400, 7, 50, 1000


def one_data_set(seed):
    """For each rho: the errors in alpha and beta, and the number unmatched."""
    rng, shape = np.random.default_rng(seed), (PROGRAMS * SEATS, PROGRAMS)
    (x, ability), (z, appeal) = (rng.standard_normal((2, size)) for size in shape)
    whole = GridEstimator(x, z, SEATS, *(rng.standard_normal((DRAWS, size)) for size in shape))
    wait, capacity = rng.exponential(size=shape), np.full(PROGRAMS, SEATS)
    ranking = np.broadcast_to((x + ability)[:, None], shape)
    for rho in UNMATCHED:
        match = deferred_acceptance(np.where(wait < rho, -np.inf, z + appeal), ranking, capacity)
        alpha, beta = whole.estimate(match)
        yield alpha - 1, beta - 1, np.sum(match < 0)


def main():
    found = np.array([list(one_data_set(seed)) for seed in range(REPLICATIONS)])
    errors = found.std(axis=0) * np.sqrt(1 / REPLICATIONS + 1 / 1000)
    print("| rho | Bias of alpha | Bias of beta | Unmatched | Largest z |")
    for k, (rho, (unmatched, _)) in enumerate(UNMATCHED.items()):
        ours, row = found[:, k].mean(axis=0), PUBLISHED.iloc[16 + k]
        theirs = np.array([row.bias_alpha, row.bias_beta, unmatched])
        pairs = [f"{a:.{n}f} ({b:.{n}f})" for a, b, n in zip(ours, theirs, (4, 4, 3), strict=True)]
        print(
            f"| {rho:g} | {' | '.join(pairs)} | {np.abs((ours - theirs) / errors[k]).max():.1f} |"
        )


if __name__ == "__main__":
    main()
