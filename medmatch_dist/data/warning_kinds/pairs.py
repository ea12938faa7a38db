"""The warnings about tables of pairs and of distances."""

from medmatch_dist.warning import Section, WarningKind

_PAIRS = Section("input", "Tables of pairs and distances")

NO_ROUTE = WarningKind(
    code="input-no-route",
    section=_PAIRS,
    title="A code for no route",
    message="{place}: the value is {value}, which does not fit the other trips. Routing programs "
    "write such a value where they find no route, and it is used as a number. Give the true value "
    "or, if the trip cannot be made, mark the row with 0 in a column 'available'. If the value is "
    "real, list it under not_missing.",
    meaning="A column of `distances`, `pairs` or `area_times` holds a 0, a negative number or a "
    "huge one where a trip should be, and the warning says which. A value is huge if it is 100 "
    "times the next, or if it is repeated and 3 times the next in a column of distances. A 0 is "
    "doubted only in a column that behaves as distances do, and only if the other trips show that "
    "its two ends are apart. So a 0 within one place, or in an indicator, draws no warning. Zeros "
    "in over a third of the rows are not detected, and some are missed among fewer than ten "
    "places.",
    can_report="Not if it is a code. A 0 makes the least reachable place the nearest, and one "
    "huge value can take the coefficient to zero.",
    advice="Find the true values, as by ferry or by air. Mark a row as unavailable only if nobody "
    "could make that trip.",
)

UNREAD_AVAILABILITY = WarningKind(
    code="input-unread-availability",
    section=_PAIRS,
    title="Availability that is not read",
    message="{place}: the matches avoid these pairs, so the column seems to say which pairs are "
    "available. It is not read, and they count as available. If they could not have matched, "
    "{remedy}. If the column records choices, such as applications, or is only a trait of the "
    "pair, leave it as it is.",
    parts={
        "remedy": {
            "name": "name this column in columns.available",
            "add": "add a column 'available' that is 0 in these rows and 1 in the others",
            "mark": "mark them with 0 in the column of availability, and all other rows with 1",
        },
    },
    meaning="The model does not read a column that has two values, such as 0 and 1 or yes and no. "
    "Either no match has one of them, which chance cannot explain, or hardly any has and the "
    "column has a name like `avail` or `eligible`. The second remedy is for a column that is not "
    "coded 1 for available and 0 otherwise. The third is for a job that has a column of "
    "availability already.",
    can_report="Not if those pairs could not have matched, because the model takes them to have "
    "been turned down.",
    advice="Follow the remedy, but [not for applications or "
    "interviews](../how-to/pairs.md#choice-sets). To be rid of the warning otherwise, remove the "
    "column.",
)
