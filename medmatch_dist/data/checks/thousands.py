"""Recognising whole numbers whose mark for thousands has been read as a decimal mark.

In such a column 997 is followed by 1.003. So it has whole numbers in the hundreds, and small
numbers with up to three decimals, which would continue those if they were a thousand times larger.
A column in which every number has the mark cannot be told from true decimals.
"""

import numpy as np
from scipy.special import bdtrc

from medmatch_dist.arrays import Flags, Floats, Ints

_NEAR = 20  # a whole number is near the first marked one if it is at least 1/20 of it
_CEILINGS = (99, 100, 999, 9999)  # whole numbers that are common among true decimals


def could_be_thousands(values: Floats) -> bool:
    """Whether each value is whole, or is from 1 to 999.999 with at most three decimals."""
    broken = np.abs(values[values != np.round(values)])
    return bool(((broken > 1) & (broken < 1000) & (broken.round(3) == broken)).all())


def misread_rows(values: Floats, has_three_places: Flags) -> Flags | None:
    """Flag the rows that seem to be a thousand times too small, or return None if none does.

    The `values` have passed `could_be_thousands`. `has_three_places` flags the cells that are
    text with three digits after a mark, which a stored number such as 1.2 no longer shows.
    """
    size = np.abs(values)
    is_marked = (size % 1 > 0) | (has_three_places & (size >= 1) & (size < 1000))
    marked, whole = np.unique(size[is_marked]), np.unique(size[~is_marked])
    whole = whole[(whole > 0) & (whole < 1e6)]  # a million has two marks, and is read rightly
    # Spanish and Polish typography leave a number of four digits without the mark.
    if not len(marked) or (whole >= (10_000 if marked[0] >= 10 else 1000)).any():
        return None
    least = 1000 * marked[0] / _NEAR
    near = whole[(whole >= least) & ~np.isin(whole, _CEILINGS)]
    if not len(near):
        return None
    thousandths = np.round(1000 * marked).astype(np.int64) % 1000
    # No program writes 1.010 with its last zero, and 997 without three of them.
    if has_three_places[is_marked].all() and (thousandths % 10 == 0).any():
        return is_marked
    is_next = len(near) >= 8 and 1000 * marked[0] <= 3 * near[-1]
    if _have_places(marked, thousandths, 3) or (is_next and _have_places(marked, thousandths, 2)):
        is_misread = _are_too_often_whole(marked, whole, len(near), least)
    else:  # round numbers such as 1.2 must lie far below the whole ones, but for 1.000 or 2.000
        larger = whole[whole > 2 * marked[-1]]
        is_misread = bool(is_next and len(larger) and larger[0] >= 5 * marked[-1])
    return is_marked if is_misread else None


def _have_places(marked: Floats, thousandths: Ints, places: int) -> bool:
    """Whether most numbers of each length need this many decimals.

    Those that were rounded to a few digits do so only while they are small. Eighths and thirds do
    not count, since they often stand among whole numbers.
    """
    has_places = (thousandths % 10 ** (4 - places) > 0) & (thousandths % 125 > 0)
    has_places &= ~np.isin(thousandths, (330, 333, 667, 670))
    length = np.digitize(marked, (10, 100))
    return bool((2 * np.bincount(length, has_places) >= np.bincount(length)).all())


def _are_too_often_whole(marked: Floats, whole: Floats, near: int, least: float) -> bool:
    """Whether more numbers above `least` are whole than chance, or the smaller ones, explain."""
    above = np.count_nonzero(marked >= least)
    small = np.count_nonzero(whole < least)
    share_below = small / (small + len(marked) - above)
    is_chance = bdtrc(near - 1, near + above, 0.001) > 1e-7
    return bool(not is_chance and (above == 0 or near / (near + above) > 3 * share_below))
