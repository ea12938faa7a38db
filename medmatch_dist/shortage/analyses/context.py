"""The parameters that an analysis of the shortage model uses, and what they predict."""

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.runtime.streams import stream
from medmatch_dist.shortage.estimation.outcomes import Excess
from medmatch_dist.shortage.estimation.saved import saved_sample, saved_uncertainty
from medmatch_dist.shortage.likelihood.parameters import Parameters
from medmatch_dist.shortage.model import Model
from medmatch_dist.stats.dependence import normal_draws
from medmatch_dist.workflow.analysis import AnalysisContext


class ShortageContext(AnalysisContext):
    model: Model

    def input_tables(self) -> dict[str, Table]:
        return {"markets": self.model.table}

    def parameter_draws(self) -> Floats:
        """Normal draws. A standard deviation is drawn in logs, so that it stays positive."""
        covariance = self.result.covariance.to_numpy() if self.is_estimate else np.nan
        if np.isnan(covariance).any():
            return np.zeros((0, len(self.point)))
        if "first_stage_covariance" in self.result.tables:
            self.notes.append("Predictions hold the first stage at its estimate in every draw.")
        rng = stream(self.model.seed, "parameter draws")
        moves = normal_draws(np.asarray(covariance), self.draws, rng)
        is_spread = np.array([name.startswith("sd:") for name in self.model.parameter_names])
        draws = self.point + moves
        draws[:, is_spread] = self.point[is_spread] * np.exp(
            moves[:, is_spread] / self.point[is_spread]
        )
        return draws

    def predictions(self, points: Floats) -> pd.DataFrame:
        """Each market's chance of shortage, and its expected demand and supply."""
        if self.model.sections.estimate.method != "likelihood":
            raise InputError("In equilibrium there is no excess demand. Change estimate.method.")
        sample, parts = saved_sample(self.model, self.result), []
        for draw, point in enumerate(points):
            Parameters.given(point, sample, "parameters")
            excess = Excess(sample, saved_uncertainty(sample, self.result, point, False))
            ids = pd.DataFrame({"draw": draw, "market_row": np.arange(len(self.model.table))})
            parts.append(excess.markets(ids).filter(regex="^(?!.*(std_error|unobserved_sd)$)"))
        return pd.concat(parts, ignore_index=True)
