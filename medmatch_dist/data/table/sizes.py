"""Refusing a table that is too large, before it has taken the time or the memory."""

from medmatch_dist import limits
from medmatch_dist.errors import InputError

_CELL_BYTES = 8  # the least that a cell takes once it is read


def check_bytes(size: int, source: str) -> None:
    """Refuse a file by its size, or by as much of it as has been unpacked so far."""
    if size > limits.FILE_BYTES:
        raise InputError(
            f"{source} holds more than {limits.gigabytes(limits.FILE_BYTES)}, which is the limit. "
            "Keep only the columns that the model uses, or save it as Parquet."
        )
    check_memory(2 * size, source)  # the bytes, and the table that is made from them


def check_shape(rows: int, columns: int, source: str) -> None:
    check_counts(rows, columns, source)
    check_memory(_CELL_BYTES * rows * columns, source)


def check_counts(rows: int, columns: int, source: str) -> None:
    for count, limit, what in (rows, limits.ROWS, "rows"), (columns, limits.COLUMNS, "columns"):
        if count > limit:
            raise InputError(
                f"{source} has more than {limit:,} {what}, which is the limit. Keep those that "
                "the model uses."
            )


def check_memory(needed: int, source: str) -> None:
    if needed > limits.memory():
        raise too_large(source)


def too_large(source: str) -> InputError:
    return InputError(
        f"{source} is too large to read, as {limits.describe_memory(limits.memory())} of memory, "
        "which is the limit. Keep only the rows and columns that the model uses, or ask for more "
        "memory."
    )
