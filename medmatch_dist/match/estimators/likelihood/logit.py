"""One market's conditional logit over the open options, without program effects."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.estimators.likelihood.choices import Choices, Group, GroupTerms
from medmatch_dist.match.estimators.likelihood.many_terms import unlocated_covariances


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
            yield replace(
                group,
                residents=group.residents[rows],
                chosen=group.chosen[rows],
                closed=group.closed[rows],
            )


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
    among_terms, with_options = (
        np.zeros((count + 1, count + 1)),
        np.zeros((len(last_term), count + 1)),
    )
    for group, p in zip(groups, probabilities, strict=True):
        terms, last = GroupTerms(choices, group), last_term[: group.width]
        one_by_one = list(range(count))
        if choices.market.layout.has_many_terms:
            among, with_each = unlocated_covariances(choices, group, p)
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
