"""The small example, as a problem whose table and keys a test can change."""

import pandas as pd

import medmatch_dist as mm
from medmatch_dist.shortage.example import make_example

EXAMPLE = make_example("small", 0)
TABLE, SPEC, TRUTH = EXAMPLE.tables["markets"], EXAMPLE.sections["spec"], pd.Series(EXAMPLE.truth)


def problem(table=TABLE, spec=None, **estimate):
    settings = mm.shortage.Estimate(**{"starts": 4} | estimate)
    return mm.shortage.Problem(table, mm.shortage.Spec(**SPEC | (spec or {})), estimate=settings)


def fit(*arguments, **estimate):
    return problem(*arguments, **estimate).fit(serial=True)
