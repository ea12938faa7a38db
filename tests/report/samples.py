"""A table whose names hold every character that a markup language could mistake for its own."""

import numpy as np
import pandas as pd

AWKWARD = ["<b>a_b</b> 5% & #1", "=1+1", r"[x] *y* `z` | \input{x} $a^2$ ~", "Orléans Łódź 北京"]


def awkward_table():
    return pd.DataFrame({AWKWARD[0]: AWKWARD, "x": [-1.5, np.nan, -np.inf, 12345.6]})
