"""Reading a column or a formula, and seeing the warnings."""

import pandas as pd

from medmatch_dist.data.checks.collector import collected_warnings
from medmatch_dist.data.files import TableFile
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import as_table
from medmatch_dist.errors import listing
from medmatch_dist.storage import locate


def table(**columns):
    return as_table(pd.DataFrame(columns), "test")


def opened(path, **keys):
    return Sources(locate(path.parent)).read(TableFile(path=path.name, **keys))[0]


def warnings_of(function, *arguments):
    with collected_warnings() as found:
        function(*arguments)
    return found.texts


def place(positions, first=1):
    """How a message names the rows at these positions, if the first row has the number `first`."""
    return f"row{'s' * (len(positions) > 1)} {listing(sorted(k + first for k in positions))}:"
