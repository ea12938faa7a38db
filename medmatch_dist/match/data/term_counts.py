"""How many residents determine each coefficient, so that a report can suppress the rare ones."""

import numpy as np

from medmatch_dist.match.data.design import Design, human_capital_terms, outside_terms
from medmatch_dist.match.data.terms import Tables
from medmatch_dist.match.spec import Spec
from medmatch_dist.workflow.small_cells import fewest_people, people_by_term


def residents_by_term(design: Design, tables: Tables, spec: Spec) -> dict[str, float]:
    """Count over the markets of the estimation, whose residents alone enter the estimate.

    A term of utility, or a program's trait, is counted at the observed matches.
    """
    rosters = [design.rosters[market.name] for market in design.markets]
    everyone = np.concatenate([roster.resident_rows for roster in rosters])
    residents, programs = np.hstack([roster.matches for roster in rosters])
    counts = [people_by_term({c.name: c.at(residents, programs) for c in design.terms})]
    # A rare factor gives its people away in any product, whatever the other factors are.
    counts.append(people_by_term({k: v[programs] for k, v in design.columns["program"].items()}))
    for traits in human_capital_terms(tables, spec), outside_terms(tables, spec):
        counts.append(people_by_term({name: values[everyone] for name, values in traits.items()}))
    counts += [people_by_term({k: v[everyone]}) for k, v in design.columns["resident"].items()]
    if len(design.groups) > 1:
        # Each group's spread is measured against the reference group's.
        sizes = np.bincount(np.concatenate([market.group for market in design.markets]))
        groups = zip(design.groups[1:], np.minimum(sizes[1:], sizes[0]), strict=False)
        counts.append({f"{spec.human_capital_sd_by}[{name}]": size for name, size in groups})
    return fewest_people(*counts)
