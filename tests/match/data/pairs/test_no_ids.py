"""Residents without ids are sorted, and each must keep her own choice set."""

import numpy as np

from tests.match.data.pairs import towns


def test_residents_without_ids_keep_their_choice_sets():
    data = towns.tables()
    del data["pairs"]
    residents, programs, distances = data["residents"], data["programs"], data["distances"]
    matches = residents.merge(programs, on=["market", "program"])
    routes = set(zip(matches.location_x, matches.location_y, strict=True))
    ends = zip(distances.origin, distances.destination, strict=True)
    distances["available"] = [int(route in routes) for route in ends]
    _, design = towns.designed("miles", data | {"residents": residents.drop(columns="resident")})
    for market in design.markets:
        roster = design.rosters[market.name]
        homes = residents.location.iloc[roster.resident_rows]
        sites = programs.location.iloc[roster.program_rows]
        expected = np.array([[(home, site) in routes for site in sites] for home in homes])
        np.testing.assert_array_equal(market.choice_sets(), expected & (market.capacity > 0))
