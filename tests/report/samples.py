"""A table whose names hold every character that a markup language could mistake for its own."""

import numpy as np
import pandas as pd

import medmatch_dist as mm
from medmatch_dist.report.tables.manuscript import Manuscript

AWKWARD = ["<b>a_b</b> 5% & #1", "=1+1", r"[x] *y* `z` | \input{x} $a^2$ ~", "Orléans Łódź 北京"]


def awkward_table():
    return pd.DataFrame({AWKWARD[0]: AWKWARD, "x": [-1.5, np.nan, -np.inf, 12345.6]})


def awkward_layout(copies=1):
    """The same table laid out for print, with its heading as the user's own label."""
    job = {"report": {"labels": {"text": AWKWARD[0]}}}
    table = pd.concat([awkward_table().set_axis(["text", "x"], axis=1)] * copies)
    return Manuscript(mm.Result("match", 0.0, [], [], {}, {}, {}, job)).layout(table)
