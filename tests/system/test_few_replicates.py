"""The warning on too few bootstrap replicates. Its many moments compile a shape of their own."""

import medmatch_dist as mm
from tests.codes import having
from tests.match import economy


def test_fewer_replicates_than_moments():
    def warnings(**keys):
        traits = mm.match.Moments(
            resident_traits="abs(score - 30) + abs(score - 29) + C(birth_state)"
        )
        spec, estimate = mm.match.Spec(**economy.SPEC), mm.match.Estimate(**keys)
        tables = economy.tables()
        problem = mm.match.Problem(*tables, spec, moments=traits, estimate=estimate)
        return len(problem.observed_moments), having("match-few-replicates", problem.warnings)

    count, (warning,) = warnings(replicates=50)
    assert f"is 50 for {count} moments" in warning
    assert not warnings(replicates=count + 1)[1]
    assert not warnings(replicates=50, standard_errors=False)[1]
