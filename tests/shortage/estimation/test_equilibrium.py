"""Two- and three-stage least squares, against another library."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from linearmodels.system import IV3SLS

from tests.shortage.small_example import TABLE, fit


@pytest.mark.parametrize("errors", ["hessian", "robust", "cluster"])
def test_two_and_three_stages_agree_with_linearmodels(errors):
    data = TABLE.assign(
        one=1.0, **{name: np.log(TABLE[name]) for name in ("wage", "surgeries", "population")}
    )
    kind = {"hessian": "unadjusted", "robust": "robust", "cluster": "clustered"}[errors]
    options = {"clusters": pd.factorize(data.market)[0]} if errors == "cluster" else {}
    equations = {
        side: {
            "dependent": data.fte,
            "exog": data[["one", own, "population"]],
            "endog": data[["wage"]],
            "instruments": data[[other]],
        }
        for side, own, other in [
            ("demand", "surgeries", "part_time"),
            ("supply", "part_time", "surgeries"),
        ]
    }
    equations["supply"]["instruments"] = data[["surgeries"]].assign(square=data.surgeries**2)
    equations["demand"]["exog"] = equations["demand"]["exog"].assign(square=data.surgeries**2)
    spec = {
        "demand": "log(surgeries) + log(population) + I(log(surgeries) ** 2) + log(wage)",
        "supply": "part_time + log(population) + log(wage)",
    }
    singles = [IV2SLS(**equation).fit(cov_type=kind, **options) for equation in equations.values()]
    system = IV3SLS(equations).fit(cov_type=kind, **options)
    for method, theirs in ("2sls", singles), ("3sls", [system]):
        ours = fit(TABLE, spec, method=method, standard_errors=errors).parameters
        np.testing.assert_allclose(
            ours.estimate, np.concatenate([r.params for r in theirs]), rtol=1e-7
        )
        their_errors = np.concatenate([r.std_errors for r in theirs])
        if errors == "cluster":  # theirs have no correction for leverage
            assert (their_errors < ours.std_error).all() or method == "3sls"
        elif method == "2sls" or errors == "hessian":
            np.testing.assert_allclose(ours.std_error, their_errors, rtol=1e-6)
        else:  # theirs uses the last stage's residuals in the weights too
            np.testing.assert_allclose(ours.std_error, system.std_errors, rtol=0.01)
