"""What a figure draws, read back from the figure itself."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import norm

from medmatch_dist.report import figures

TABLE = pd.DataFrame({"name": ["a", "b"], "estimate": [1.0, -3.0], "std_error": [0.5, 2.0]})


def drawn_intervals(table):
    figure = Figure()
    figures._intervals(figure, table, {"kind": "intervals"})
    return np.array(figure.axes[0].collections[0].get_segments())[:, :, 0]


def test_an_interval_is_the_normal_one_unless_the_table_gives_its_ends():
    expected = np.transpose(norm.interval(0.95, TABLE.estimate, TABLE.std_error))
    np.testing.assert_allclose(drawn_intervals(TABLE), expected, atol=1e-3)
    given = TABLE.assign(lower=[0.9, -8.0], upper=[4.0, -2.5])
    np.testing.assert_allclose(drawn_intervals(given), given[["lower", "upper"]])
