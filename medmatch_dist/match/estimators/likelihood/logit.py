"""One market's conditional logit over the open options, without program effects."""

from collections.abc import Iterable, Iterator

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.estimators.likelihood.choices import Choices, Group, GroupTerms


class Odds:
    """The exponentials of observed utility, each over the resident's largest.

    Attributes:
        groups: Those of `Choices`, without the residents who had a single option. Such a choice is
            certain, and says nothing.
        values: For each group, (residents, options), with zero where an option is closed.
        chosen_utility: The sum of the logs of the chosen options' odds.
        taken: How many of these residents chose each option.
    """

    def __init__(self, choices: Choices, coefficients: Floats) -> None:
        self.groups, self.values = list(_with_a_choice(choices.groups)), []
        self.chosen_utility, self.taken = 0.0, np.zeros(choices.first + len(choices.programs))
        for group in self.groups:
            utility = GroupTerms(choices, group).utility(coefficients)
            utility -= utility.max(axis=1, keepdims=True)
            self.chosen_utility += utility[group.at_choice].sum()
            self.taken += np.bincount(group.chosen, minlength=len(self.taken))
            utility[group.closed] = 0.0  # the exponential of minus infinity is slow
            self.values.append(np.exp(utility, out=utility) * ~group.closed)


def _with_a_choice(groups: Iterable[Group]) -> Iterator[Group]:
    for group in groups:
        rows = np.count_nonzero(group.closed, axis=1) < group.width - 1
        if rows.all():
            yield group
        elif rows.any():
            yield Group(group.residents[rows], group.chosen[rows], group.closed[rows])


class Logit:
    """The log likelihood, `value`, at one point. Its derivatives have zeros for the variance."""

    def __init__(self, choices: Choices, coefficients: Floats) -> None:
        odds = Odds(choices, coefficients)
        self._choices, self._groups, self._probabilities = choices, odds.groups, odds.values
        self.value = odds.chosen_utility
        for p in self._probabilities:
            sums = p.sum(axis=1, keepdims=True)
            self.value -= np.log(sums).sum()
            p /= sums

    def gradient(self) -> Floats:
        totals = np.zeros(len(self._choices.option_factors))
        for group, p in zip(self._groups, self._probabilities, strict=True):
            weights = -p
            weights[group.at_choice] += 1.0
            totals += GroupTerms(self._choices, group).totals(weights)
        return np.append(totals, 0.0)

    def information(self) -> Floats:
        """Return the negative Hessian."""
        no_term = np.zeros(self._choices.first + len(self._choices.programs))
        return covariances(self._choices, self._groups, self._probabilities, no_term)[0]


def covariances(
    choices: Choices, groups: Iterable[Group], probabilities: Iterable[Floats], last_term: Floats
) -> tuple[Floats, Floats]:
    """Return covariances over a resident's options, summed over residents.

    The terms are the model's, and then `last_term`, which has one value for each option. The first
    matrix is among the terms. The second, (options, terms), is between each option's indicator and
    the terms.
    """
    count = len(choices.option_factors)
    among_terms = np.zeros((count + 1, count + 1))
    with_options = np.zeros((len(last_term), count + 1))
    for group, p in zip(groups, probabilities, strict=True):
        terms, last = GroupTerms(choices, group), last_term[: group.width]
        one_by_one = list(range(count))
        if choices.market.layout.has_many_terms:
            among, with_each = _unlocated_covariances(choices, group, p)
            among_terms[:count, :count] += among
            with_options[: group.width, :count] += with_each
            one_by_one = choices.located.tolist()
        for term in one_by_one:
            values = terms.values(term)
            weights = values - np.vecdot(p, values)[:, None]
            weights *= p
            among_terms[term, :count] += terms.totals(weights)
            with_options[: group.width, term] += weights.sum(axis=0)
        with_options[: group.width, count] += p.sum(axis=0) * last - (p @ last) @ p
    if choices.market.layout.has_many_terms:
        among_terms[:, choices.located] = among_terms[choices.located].T
    among_terms[count] = among_terms[:, count] = last_term @ with_options
    return (among_terms + among_terms.T) / 2, with_options


def _unlocated_covariances(choices: Choices, group: Group, p: Floats) -> tuple[Floats, Floats]:
    """Return one group's covariances among the terms, and of each option with the terms.

    The located terms get zeros. This is for a model with many terms, since one at a time they cost
    the square of their number for every resident and option. But a term that is not located is
    a[t, i] * b[t, j], for resident i and option j, and the terms of a category either share their
    a, or have an a that is zero for most residents. So matrix products serve.
    """
    a, b = choices.resident_factors[:, group.residents], choices.option_factors[:, : group.width]
    means = a * (b @ p.T)
    alike: dict[bytes, list[int]] = {}
    for term, row in enumerate(a):
        alike.setdefault(row.tobytes(), []).append(term)
    distinct, kind = a[[terms[0] for terms in alike.values()]], np.empty(len(a), dtype=np.int64)
    for number, terms in enumerate(alike.values()):
        kind[terms] = number
    among_terms = -means @ means.T
    for row, terms in zip(distinct, alike.values(), strict=True):
        if len(some := np.flatnonzero(row)):
            weights = (distinct[:, some] * row[some]) @ p[some]
            among_terms[terms] += b[terms] @ (weights[kind] * b).T
    return among_terms, ((distinct @ p)[kind] * b - means @ p).T
