"""Sizes beyond which input is refused at once. Each is far above real use."""

import psutil

from medmatch_dist.errors import InputError

FILE_BYTES = 4 * 2**30  # of one table, unpacked
JOB_BYTES = 2**20
ROWS = 100_000_000
COLUMNS = 40_000
LEVELS = 1_000
FORMULA_CHARACTERS = 20_000
TERMS = 5_000  # of one formula, with its categories expanded


def memory() -> int:
    """Return this machine's total memory, in bytes."""
    return int(psutil.virtual_memory().total)


def gigabytes(size: float) -> str:
    return f"{size / 2**30:,.1f} GB"


def check_terms(count: float, rows: int, key: str) -> None:
    """Refuse a formula whose `count` columns would be too many, or would not fit in memory."""
    if count > TERMS:
        raise InputError(
            f"{key} expands to more than {TERMS:,} terms, which is the limit. Remove interactions, "
            "or merge categories."
        )
    if 8 * count * rows > memory():
        raise InputError(
            f"{key}: {count:,.0f} terms on {rows:,} rows need {gigabytes(8 * count * rows)}, and "
            f"this machine has {gigabytes(memory())}. Use fewer terms, or a larger machine."
        )
