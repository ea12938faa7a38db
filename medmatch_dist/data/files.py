"""How a job names a table: by its path, or with the keys that say how to read it."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from medmatch_dist.errors import InputError
from medmatch_dist.settings import Names, Settings

Decimal = Literal[".", ","]


class TableFile(Settings):
    """A table's path, and how to read it. docs/files.md describes each key."""

    path: str
    sheet: str | Annotated[int, Field(ge=1)] | None = None
    header: Annotated[int, Field(ge=1)] | None = None
    encoding: str | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Decimal | None = None
    codes: Names = ()


def _as_file(value: Any) -> Any:
    if isinstance(value, dict):
        return TableFile(**value)
    if not isinstance(value, str | TableFile):
        raise InputError(f"{value!r} names no table. Give a path in quotes, or {{ path = ... }}.")
    return value


File = Annotated[str | TableFile, BeforeValidator(_as_file)]


def setting(key: str, value: str) -> str:
    """Return the part of an error message that tells the user how to set one of a file's keys."""
    return f"name the file in the job as {{ path = ..., {key} = {value} }}"
