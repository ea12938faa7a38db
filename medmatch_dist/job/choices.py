"""The choices that jobs and examples offer. The command line reads them without a slow import."""

MODELS = "match", "access", "shortage"
EXAMPLE_SIZES = "small", "paper"
EXAMPLE_FEATURES = (
    "idiosyncratic_tastes",
    "distance",
    "outside_option",
    "priority",
    "coordinates",
    "lasting_quality",
    "claims",
)
