"""Markets whose errors of demand and supply are correlated, for tests and for a benchmark."""

import numpy as np
import pandas as pd

SPEC = {"quantity": "q", "demand": "wage + x", "supply": "wage + z", "correlated_errors": True}


def simulate(seed, correlation, count=300):
    """The table, the true parameters and each market's true excess demand."""
    rng = np.random.default_rng(seed)
    x, z, first, second, noise = rng.normal(size=(5, count))
    wage = rng.uniform(3, 7, count)
    demand = 22.5 - 0.5 * wage + x + 0.8 * first
    supply = (
        17.3 + 0.5 * wage + z + 0.6 * (correlation * first + np.sqrt(1 - correlation**2) * second)
    )
    table = pd.DataFrame({"market": np.arange(count) + 1000, "wage": wage, "x": x, "z": z})
    table["q"], table["hiring"] = np.minimum(demand, supply), 0.4 + 0.1 * (demand - supply + noise)
    truth = {
        **{"demand:Intercept": 22.5, "demand:wage": -0.5, "demand:x": 1.0},
        **{"supply:Intercept": 17.3, "supply:wage": 0.5, "supply:z": 1.0},
        **{"sd:demand": 0.8, "sd:supply": 0.6, "correlation:demand_supply": correlation},
        **{"indicator:Intercept": 0.4, "indicator:slope": 0.1, "sd:indicator": 0.1},
    }
    return table, pd.Series(truth), demand - supply
