"""The whole estimator finds the parameters that made the small example."""

import numpy as np
import pandas as pd

from medmatch_dist.match import Estimate, Problem, Spec
from medmatch_dist.match.example import make_example


def test_the_small_example_is_recovered_over_five_seeds():
    errors = []
    for seed in range(1, 6):
        example = make_example("small", seed)
        spec, settings = Spec(**example.spec), Estimate(draws=20, replicates=200)
        problem = Problem(example.residents, example.programs, spec, estimate=settings, seed=seed)
        result = problem.fit(serial=True)
        assert result.objective < problem.objective(example.truth, draws=20)
        assert result.diagnostics["search"] == "converged"
        truth, ratios = pd.Series(example.truth), result.tables["ratios"].set_index("name")
        human = result.parameters.filter(like="human_capital", axis=0)
        for table, true in (human, truth), (ratios, truth / truth[ratios.relative_to.iloc[0]]):
            errors.extend((table.estimate - true[table.index]) / table.std_error)
    # 55 roughly standard normal errors. Too small a spread would mean inflated standard errors.
    assert np.abs(errors).max() < 3.5
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.4
