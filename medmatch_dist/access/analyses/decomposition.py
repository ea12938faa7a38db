"""Both decompositions of access loss (section 8.3, Table 16)."""

from typing import ClassVar, Literal

import numpy as np
import pandas as pd

from medmatch_dist.access.analyses.shared.base import Groups, Run
from medmatch_dist.access.analyses.shared.care import (
    care_in_equilibrium,
    care_without_waiting,
    check_movable,
)
from medmatch_dist.access.analyses.shared.context import AccessContext
from medmatch_dist.access.analyses.shared.full_access import FullAccess, OneDefinition
from medmatch_dist.access.analyses.shared.shares import share_sums, shares, side_by_side
from medmatch_dist.access.analyses.shared.supply import Change, Workforce
from medmatch_dist.access.data.market import Market
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import InputError
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.settings import Names
from medmatch_dist.workflow.analysis import Caption, Findings

_CHANGES: tuple[Change, ...] = ("characteristics", "locations", "supply")
# The states that each one passes through, from the present to full access, and each step's name.
_PATHS = {
    "": ([0, 2, 1], ["capacity", "choice set"]),
    "supply": ([0, 3, 4, 5, 1], ["characteristics", "locations", "aggregate supply", "remainder"]),
}


def _states(
    market: Market,
    cache: Cache,
    point: Floats,
    draw: int,
    codes: Ints,
    full: FullAccess,
    force: Workforce | None,
) -> Floats:
    """The `share_sums` of care now, in full access, without waiting, and after each change."""
    states = [
        care_in_equilibrium(market, point, cache)[None],
        full.care(market, point, draw),
        care_without_waiting(market, point)[None],
    ]
    if force is not None:
        states += [force.care(change, market, point, draw) for change in _CHANGES]
    care = side_by_side(*states)[:, :, 0]
    return share_sums(market, codes, care, care[:, 1:2])


class Decomposition(OneDefinition):
    title = "Causes of access loss"
    captions: ClassVar = {
        "": Caption("Access loss, as the sum of waiting for capacity and of a poorer choice set."),
        "supply": Caption(
            "Access loss, as the sum of who practises where, how physicians are spread, how many "
            "there are, and a remainder. A negative part helps that group."
        ),
    }

    kind: Literal["decomposition"] = "decomposition"
    by: Names = ()

    def prepare(self, model: Model) -> Run:
        markets, found = self.chosen(model), Findings()
        groups = Groups(model, markets, self.by)
        full, forces = self.the_full_access(model, markets, found.notes), {}
        try:
            check_movable(model, markets, "The second decomposition")
            forces = self.workforces(model, markets)
        except InputError as error:
            found.warnings.append(f"{error} It is left out.")
        arguments = {
            m.name: (groups.codes[m.name], full[m.name], forces.get(m.year)) for m in markets
        }

        def run(context: AccessContext) -> Findings:
            access = shares(groups.total(context.simulate(_states, arguments)), found.notes)
            for suffix, (path, names) in list(_PATHS.items())[: 1 + bool(forces)]:
                is_random = suffix == "supply" or full[markets[0].name].workforce is not None
                rows = access if is_random else access[: context.point_count]
                steps = np.diff(rows[:, path], axis=1)
                outcomes = {"access loss": 1 - rows[:, 0]}
                outcomes |= {name: steps[:, k] for k, name in enumerate(names)}
                parts = [
                    groups.table(context.share_summary(x), part=k) for k, x in outcomes.items()
                ]
                table = pd.concat(parts).sort_index(kind="stable")
                found.tables[suffix] = table.reset_index(drop=True)
                found.figures.append(
                    {
                        "kind": "bars",
                        "table": suffix,
                        "x": "estimate",
                        "y": "group",
                        "group": "part",
                        "x_label": "Share of full access",
                        "y_label": "",
                        "caption": "Access loss and its parts.",
                    }
                )
            return found

        return run
