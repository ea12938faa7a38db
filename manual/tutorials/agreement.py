"""Whether the output that a page shows agrees with what its code prints on this machine."""

import re
from decimal import Decimal
from itertools import zip_longest

# A number that is not part of a name such as R2007-0001.
_NUMBER = re.compile(r"(?<![\w.-])(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)")
_TOLERANCE = Decimal("0.01")


def disagreements(shown: str, printed: str) -> list[tuple[str, str]]:
    """Return the pairs of lines that differ by more than two processors' results would.

    The words must be the same. A number may differ by 1%, or by one in its last decimal.
    """
    pairs = zip_longest(shown.splitlines(), printed.splitlines(), fillvalue="(no line)")
    return [pair for pair in pairs if not _lines_agree(*pair)]


def _lines_agree(shown: str, printed: str) -> bool:
    old, new = _NUMBER.split(shown), _NUMBER.split(printed)
    if [text.split() for text in old[::2]] != [text.split() for text in new[::2]]:
        return False
    return all(map(_numbers_agree, old[1::2], new[1::2]))


def _numbers_agree(shown: str, printed: str) -> bool:
    old, new = (Decimal(text.replace(",", "")) for text in (shown, printed))
    last_decimal = Decimal(1).scaleb(int(old.as_tuple().exponent)) if "." in shown else 0
    return abs(old - new) <= max(_TOLERANCE * abs(old), last_decimal)
