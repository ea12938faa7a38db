"""Deferred acceptance for 2,800 residents and 400 programs, against the `matching` package.

Everyone ranks everyone. The package's time is that of `solve` alone, without sorting the lists or
building its objects. Ours is the whole call, from the two matrices.
"""

import numpy as np
from matching.games import HospitalResident
from matching.players import Hospital, Player

from benchmarks.speed.timing import Comparison, report, seconds
from medmatch_dist.match import deferred_acceptance

RESIDENTS, PROGRAMS = 2800, 400


def main():
    rng = np.random.default_rng(0)
    wants = rng.normal(size=PROGRAMS) + rng.normal(size=(RESIDENTS, PROGRAMS))
    wanted = rng.normal(size=(RESIDENTS, 1)) + rng.normal(size=(RESIDENTS, PROGRAMS))
    capacity = rng.integers(4, 12, PROGRAMS)
    ours = deferred_acceptance(wants, wanted, capacity)

    people = [Player(i) for i in range(RESIDENTS)]
    places = [Hospital(j, seats) for j, seats in enumerate(capacity.tolist())]
    for chooser, chosen, worth in (people, places, wants), (places, people, wanted.T):
        for player, row in zip(chooser, worth, strict=True):
            player.set_prefs([chosen[k] for k in np.argsort(-row)])
    # Its constructor copies the players recursively, which overflows the stack at this size.
    game = HospitalResident.__new__(HospitalResident)
    game.residents, game.hospitals = people, places
    slow = seconds(game.solve)
    assert [p.matching.name if p.matching else -1 for p in people] == ours.tolist()
    fast = np.median([seconds(deferred_acceptance, wants, wanted, capacity) for _ in range(21)])
    if not report("The matching package against ours", Comparison(slow, fast, slow / fast), 100):
        raise SystemExit("The floor was missed.")


if __name__ == "__main__":
    main()
