"""Both decompositions of access loss (section 8.3, Table 16)."""

from typing import ClassVar, Literal

import numpy as np

from medmatch_dist.access.analyses.shared.base import Compute, Groups, PatientGroups
from medmatch_dist.access.analyses.shared.care import (
    care_in_equilibrium,
    care_without_waiting,
    check_movable,
)
from medmatch_dist.access.analyses.shared.context import AccessContext
from medmatch_dist.access.analyses.shared.figures import group_bars
from medmatch_dist.access.analyses.shared.full_access import FullAccess, OneDefinition
from medmatch_dist.access.analyses.shared.shares import share_sums, shares, side_by_side
from medmatch_dist.access.analyses.shared.supply import Change, Workforce
from medmatch_dist.access.data.market import Market
from medmatch_dist.access.model import Model
from medmatch_dist.access.warning_kinds import in_analyses as kinds
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import InputError
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.workflow.analysis import Caption, Findings

_CHANGES: tuple[Change, ...] = ("characteristics", "locations", "supply")
# The states that `_care_in_each_state` computes, in its order.
_NOW, _FULL, _NO_WAITING, _CHARACTERISTICS, _LOCATIONS, _SUPPLY = range(6)
# For each table, the states that lead from the present to full access, and the name of each step.
_PATHS = {
    "": ([_NOW, _NO_WAITING, _FULL], ["capacity", "choice set"]),
    "supply": (
        [_NOW, _CHARACTERISTICS, _LOCATIONS, _SUPPLY, _FULL],
        ["characteristics", "locations", "aggregate supply", "remainder"],
    ),
}


def _care_in_each_state(
    market: Market,
    cache: Cache,
    point: Floats,
    draw: int,
    codes: Ints,
    full: FullAccess,
    workforce: Workforce | None,
) -> Floats:
    """The `share_sums` of care now, in full access, without waiting, and after each change."""
    states = [
        care_in_equilibrium(market, point, cache)[None],
        full.care(market, point, draw),
        care_without_waiting(market, point)[None],
    ]
    if workforce is not None:
        states += [workforce.care(change, market, point, draw) for change in _CHANGES]
    care = side_by_side(*states)[:, :, 0]
    return share_sums(market, codes, care, care[:, _FULL : _FULL + 1])


class Decomposition(OneDefinition):
    """Splits access loss in two ways, into causes that add up to it exactly.

    The table `decomposition` splits it into waiting for physicians who are full (`capacity`) and
    having a poorer `choice set`. The table `decomposition_supply` splits it into which physicians
    work where (`characteristics`), how they are spread (`locations`), how many there are
    (`aggregate supply`) and a `remainder`. It follows the paper's section 8.3 and Table 16.
    """

    title = "Causes of access loss"
    captions: ClassVar = {
        "": Caption("Access loss, as the sum of waiting for capacity and of a poorer choice set."),
        "supply": Caption(
            "Access loss, as the sum of who practises where, how physicians are spread, how many "
            "there are, and a remainder. A negative part helps that group."
        ),
    }

    kind: Literal["decomposition"] = "decomposition"
    by: PatientGroups = ()

    def prepare(self, model: Model) -> Compute:
        markets, findings = self.chosen_markets(model), Findings()
        groups = Groups(model, markets, self.by)
        full, workforces = self.chosen_full_access(model, markets, findings.notes), {}
        try:
            check_movable(markets, "The second decomposition")
            workforces = self.workforces(model, markets)
        except InputError as error:
            findings.warnings.append(kinds.NO_SUPPLY_DECOMPOSITION(error=error))
        arguments = {
            m.name: (groups.codes[m.name], full[m.name], workforces.get(m.year)) for m in markets
        }

        def compute(context: AccessContext) -> Findings:
            access = shares(
                groups.total(context.simulate(_care_in_each_state, arguments)), findings.notes
            )
            for suffix in ["", "supply"] if workforces else [""]:
                path, names = _PATHS[suffix]
                is_random = suffix == "supply" or full[markets[0].name].workforce is not None
                rows = access if is_random else access[: context.point_count]
                steps = np.diff(rows[:, path], axis=1)
                outcomes = {"access loss": 1 - rows[:, _NOW]}
                outcomes |= {name: steps[:, k] for k, name in enumerate(names)}
                parts = {name: context.share_summary(x) for name, x in outcomes.items()}
                findings.tables[suffix] = groups.table("part", parts, in_groups=True)
                figure = group_bars(
                    "Share of full access", "Access loss and its parts.", table=suffix, group="part"
                )
                findings.figures.append(figure)
            return groups.behind(findings)

        return compute
