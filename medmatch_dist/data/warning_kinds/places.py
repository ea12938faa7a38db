"""The warnings about latitudes and longitudes."""

from medmatch_dist.warning import Section, WarningKind

_SLIPS = {
    "longitude": "the longitude had the other sign",
    "latitude": "the latitude had the other sign",
    "both": "both coordinates had the other sign",
    "exchanged": "latitude and longitude were exchanged",
    "radians": "the coordinates were turned from radians into degrees",
}

_COORDINATES = Section(
    "input",
    "Coordinates",
    "The arguments of `distance()` and the coordinates of maps are checked. For a map whose "
    "columns were found only by their names, these are notes and not warnings. medmatch has no "
    "map of the world. So it misses a sign that is lost in every table, which changes no distance "
    "unless the places lie on both sides of Greenwich or the equator, and most slips that move a "
    "few places by less than 1,500 km.",
)

ZERO_COORDINATES = WarningKind(
    code="input-zero-coordinates",
    section=_COORDINATES,
    title="Coordinates of zero",
    message="{place}: latitude and longitude are both 0, a point in the Atlantic, and distances "
    "are measured from there. If the place is unknown, leave the cells blank.",
    meaning="A point in `distance()` is (0, 0), which geocoders write for an address that they "
    "cannot find.",
    can_report="No. Those distances are wrong by thousands of kilometres.",
    advice='Fill in the coordinates if you can. Blank cells need `data.missing = "drop"`.',
)

PLACES_APART = WarningKind(
    code="input-places-apart",
    section=_COORDINATES,
    title="Two sets of places that lie apart",
    message="{table}, column {columns!r}, and {other_places}: the two sets of places lie apart, "
    "and would lie together if, in some or all rows of one, {slip}. See which set is wrong, and "
    "correct it. South and west are negative.",
    parts={"slip": {key: words for key, words in _SLIPS.items() if key != "radians"}},
    meaning="With that change, the places at the two ends of `distance()` would be at least five "
    "times nearer to each other. One end may be the formula's fixed point.",
    can_report="Not if it is a slip, because every distance is then wrong.",
    advice="To see which, look up one place of each table.",
)

MISPLACED_ROWS = WarningKind(
    code="input-misplaced-rows",
    section=_COORDINATES,
    title="Some places that lie apart",
    message="{place}: these places are far from the table's others, and would lie among them if "
    "{slip}. Correct these rows or, if they are right, the others. If the places are truly so far "
    "apart, nothing needs to change.",
    parts={"slip": _SLIPS},
    meaning="One change would bring distant places right among the rest. Hawaii beside "
    "California, the Canaries beside Spain, and a large share of birthplaces abroad draw neither "
    "this warning nor the next.",
    can_report="Yes, if the places are right. A few wrong ones can decide the coefficient of "
    "distance.",
)

REMOTE_PLACES = WarningKind(
    code="input-remote-places",
    section=_COORDINATES,
    title="A few places that are far from all others",
    message="{place}: these coordinates are over 5,000 km from all the others in the table, as "
    "when a geocoder finds a town of the same name abroad. If they are wrong, correct them. If "
    "the places are truly so far away, nothing needs to change.",
    meaning="At most ten places are remote, and no change of sign, order or unit explains them. A "
    "few birthplaces abroad draw this warning.",
    can_report="Yes, if the places are right. A few wrong ones can decide the coefficient of "
    "distance.",
)

RADIANS = WarningKind(
    code="input-radians",
    section=_COORDINATES,
    title="Coordinates in radians",
    message="{place}: the coordinates are so small that they seem to be radians. They are read as "
    "degrees, which puts every place in the sea off West Africa. If they are radians, multiply "
    "them by 180 / pi.",
    meaning="Every coordinate is in the range of radians.",
    can_report="Not if it is a slip.",
)

POLAR_PLACES = WarningKind(
    code="input-polar-places",
    section=_COORDINATES,
    title="Places where nobody lives",
    message="{place}: most of these places are in the Arctic or the Antarctic, so latitude and "
    "longitude seem to hold each other's values. If they do, exchange them.",
    meaning="Most places are south of 60°S or north of 72°N.",
    can_report="Not if it is a slip.",
    advice="Give degrees, with the latitude first.",
)
