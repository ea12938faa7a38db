"""Weights that correct a survey for those who did not answer it (section 4.4).

The respondents' table then lists everyone who was invited, with a flag for those who answered. In
each year, a logit explains that flag by what is known of everyone. Each respondent stands for one
over her fitted probability of answering. This removes the bias of the markets' means and totals
if, given the logit's terms, answering is unrelated to the answers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, ndtr

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.errors import InputError, listing
from medmatch_dist.stats.dependence import dependent_columns

CERTAIN = 1e-6  # a fitted probability this near to 0 or 1 is on its way there
_COLLINEAR = 1e-9
_MOST_STEPS = 100


class ResponseModel(NamedTuple):
    """The logit of answering. Arrays have a row for each person who was invited.

    Attributes:
        names, terms: The logit's terms.
        year: A code for the year. Each year's survey has its own coefficients.
    """

    names: list[str]
    terms: Floats
    responded: Flags
    year: Ints

    def probabilities(self, times: Ints | None = None) -> Floats:
        """Each person's fitted probability of answering.

        `times` says how often each counts in the fit, which is once by default. Someone who does
        not count gets a probability of 1.
        """
        times = np.ones(len(self.year), dtype=np.int64) if times is None else times
        found = np.ones(len(times))
        for year in np.unique(self.year[times > 0]):
            rows = (self.year == year) & (times > 0)
            terms = self.terms[rows][:, self._independent_terms(rows)]
            found[rows] = expit(terms @ _logit(terms, self.responded[rows], times[rows]))
        return found

    def table(self, years: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
        """The coefficients of each year, whose labels are `years`, and notes on what they omit.

        A group in which everyone answered has no finite coefficient, so it is left out of the fit.
        """
        is_certain = self.probabilities() > 1 - CERTAIN
        rows_of_table, notes = [], []
        if is_certain.any():
            notes.append(
                f"{is_certain.sum()} respondents are in groups in which everyone answered. They "
                "need no correction, and the table response_model leaves them out."
            )
        for year in np.unique(self.year[~is_certain]):
            rows = (self.year == year) & ~is_certain
            kept = self._independent_terms(rows)
            if omitted := [name for k, name in enumerate(self.names) if k not in kept]:
                when = f" for {years[year]}" if years[year] else ""
                notes.append(
                    f"In the logit of answering{when}, other terms span {listing(omitted)}."
                )
            terms = self.terms[rows][:, kept]
            estimates = _logit(terms, self.responded[rows], np.ones(len(terms), dtype=np.int64))
            fitted = expit(terms @ estimates)
            triangle = np.linalg.qr(terms * np.sqrt(fitted * (1 - fitted))[:, None], mode="r")
            errors = np.linalg.norm(np.linalg.inv(triangle), axis=1)
            rows_of_table += [
                (years[year], self.names[k], b, error, 2 * ndtr(-abs(b / error)), len(terms))
                for k, b, error in zip(kept, estimates, errors, strict=True)
            ]
        columns = ["year", "term", "estimate", "std_error", "p_value", "observations"]
        return pd.DataFrame(rows_of_table, columns=columns), notes

    def _independent_terms(self, rows: Flags) -> list[int]:
        """The terms that earlier ones do not span in these rows. The others change no fit."""
        spanned = dependent_columns(self.terms[rows], _COLLINEAR)
        return [k for k in range(len(self.names)) if k not in spanned]


def _logit(terms: Floats, outcome: Flags, times: Ints) -> Floats:
    """Maximum likelihood by Newton's method, in an orthonormal basis of the terms.

    It stops when the probabilities do. They converge even if a group's outcomes are all alike,
    which sends a coefficient to infinity.
    """
    basis, triangle = np.linalg.qr(terms)
    sign = np.where(outcome, 1.0, -1.0)

    def log_likelihood(at: Floats) -> float:
        return float(times @ log_expit(sign * (basis @ at)))

    point, fitted = np.zeros(len(triangle)), np.full(len(terms), 0.5)
    highest = log_likelihood(point)
    for _ in range(_MOST_STEPS):
        information = basis.T @ (basis * (times * fitted * (1 - fitted))[:, None])
        step = np.linalg.lstsq(information, basis.T @ (times * (outcome - fitted)), rcond=None)[0]
        while (value := log_likelihood(point + step)) < highest - 1e-6:
            step = step / 2
        point, highest, before = point + step, value, fitted
        fitted = expit(basis @ point)
        if np.abs(fitted - before).max() < 1e-10:
            return np.linalg.solve(triangle, point)
    raise InputError("The logit of survey.response does not converge. Give it fewer terms.")
