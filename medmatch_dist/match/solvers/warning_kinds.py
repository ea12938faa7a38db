"""The warnings of the functions that solve a market with given preferences."""

from medmatch_dist.warning import Section, WarningKind

_SOLVING = Section(
    "match",
    "Solving a market with given preferences",
    "The functions that [solve a market with given "
    "preferences](../how-to/given-preferences.md#labels) line their arguments up by pandas "
    "labels. They issue these warnings as Python's `UserWarning`.",
)

LOOKS_LIKE_RANKS = WarningKind(
    code="match-looks-like-ranks",
    section=_SOLVING,
    title="Utilities look like ranks or lists",
    message="{form}",
    parts={
        "form": {
            "utilities": "{argument} looks like ranks or rank-order lists, but is read as "
            "utilities, so the highest number is best. If they are ranks, give minus the ranks, "
            "and then -inf for any pair that is not ranked. If they are lists, give every "
            "argument as a dict, such as dict(enumerate(lists)), with start=1 if you count from "
            "1. If they are utilities, pass check_ranks=False.",
            "surplus": "surplus looks like ranks or rank-order lists, but is read as amounts, so "
            "the highest number is best. Ranks and lists have no prices: use deferred_acceptance "
            "for them. If they are amounts, pass check_ranks=False.",
            "human_capital": "human_capital looks like ranks, but the resident with the highest "
            "number chooses first. If the lowest rank is best, give minus the ranks. If it lists "
            "the residents' positions, best first, give -np.argsort(positions). If the highest is "
            "best, pass check_ranks=False.",
        },
    },
    meaning="The numbers count 1, 2, 3 and so on in some order, or every row holds the same ids.",
    can_report="Only if the highest number is best. Otherwise the match is wrong.",
    advice="See how to [say what the numbers "
    "are](../how-to/given-preferences.md#ranks-and-nested-lists).",
)

LINED_UP_BY_ROW_NUMBER = WarningKind(
    code="match-lined-up-by-row-number",
    section=_SOLVING,
    title="Arguments are lined up by row numbers",
    message="{arguments} number the {side}s in different orders, and are lined up by those "
    "numbers. To pair them by position, pass .to_numpy() of each.",
    meaning="Two arguments have the same labels in different orders, and one has only pandas' "
    "default row numbers. This happens after sorting one of them.",
    can_report="Yes, if those numbers identify the same residents or programs in both.",
    advice="You can also give both real ids as labels.",
)

PAIRED_BY_POSITION = WarningKind(
    code="match-paired-by-position",
    section=_SOLVING,
    title="Arguments are paired by position",
    message="{arguments} have no {side}'s label in common ({label!r} and {other_label!r} come "
    "first), so they are paired by position. Give both the same labels.",
    meaning="Two arguments of the same length have no label in common.",
    can_report="Yes, if both are in the same order.",
)
