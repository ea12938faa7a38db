"""How a job names a table: by its path, or with the keys that say how to read it."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, model_serializer

from medmatch_dist import limits
from medmatch_dist.errors import InputError
from medmatch_dist.settings import Names, Settings

Decimal = Literal[".", ","]

Declared = list[str | int | float] | dict[str, list[str | int | float]]
"""Some values of every column, or of each column that is named."""


def _as_declared(value: Any) -> Any:
    """Accept a tuple, or a single value, in place of a list."""

    def listed(values: Any) -> list[Any]:
        values = list(values) if isinstance(values, list | tuple) else [values]
        values = [each.item() if isinstance(each, np.generic) else each for each in values]
        if any(type(each) not in (str, int, float) for each in values):
            raise InputError(
                f"missing_codes and not_missing cannot be {value!r}. Give a list such as [-99], or "
                "one for each column, as in { wage = [-99] }."
            )
        return values

    return {k: listed(v) for k, v in value.items()} if isinstance(value, dict) else listed(value)


_Codes = Annotated[Declared, BeforeValidator(_as_declared)]


class TableKeys(Settings):
    """The keys that any table takes, even one from Python."""

    decimal: Decimal | None = Field(
        default=None,
        description="The decimal mark. Without this key, it is the one that the file's numbers "
        "show.",
    )
    missing_codes: _Codes = Field(
        default=[],
        description="Numbers, texts or value labels that mean a missing value. Give one list such "
        "as `[-99]`, which holds for every column including the ids, or a list for each column, "
        'as in `{ wage = [-99, "Refused"] }`. A note counts the values that were found.',
    )
    not_missing: _Codes = Field(
        default=[],
        description="Values that are real although they look missing, such as a region called "
        "`NA` or a hospital with 999 beds. Give them in the same way as `missing_codes`. A value "
        "that is listed here for a column is kept in that column, even if `missing_codes` lists "
        "it for all columns.",
    )

    @model_serializer(mode="wrap")
    def _without_empty_lists(self, dump: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        """Leave out the lists that are empty, so that settings equal an earlier release's."""
        lists = "missing_codes", "not_missing"
        return {key: value for key, value in dump(self).items() if value or key not in lists}


class TableFile(TableKeys):
    """A table's path, and how to read it."""

    path: str = Field(
        description="The file's path, relative to the job file, or a URI such as "
        "`s3://bucket/residents.csv`. Its suffix says which format it has.",
    )
    sheet: str | Annotated[int, Field(ge=1, le=limits.ROWS)] | None = Field(
        default=None,
        description="The sheet of a workbook, by its name or by its number, counting from 1. It "
        "is needed only if several sheets are in use.",
    )
    header: Annotated[int, Field(ge=1, le=limits.ROWS)] | None = Field(
        default=None,
        description="The row that holds the names of the columns, counting from 1. Without this "
        "key, it is the first row that is mostly filled.",
    )
    encoding: str | None = Field(
        default=None,
        description="The encoding of the text, by any of Python's names, such as `latin-1`. It "
        "also applies to Stata, SPSS, SAS and R files. Without this key, medmatch follows a "
        "byte-order mark, or else recognises UTF-16, UTF-8, or Windows-1252 if the text looks "
        "Western.",
    )
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = Field(
        default=None,
        description='The one character between the columns of a text file. `" "` stands for any '
        "run of spaces. Without this key, it is the character that cuts the most rows into the "
        "same number of cells.",
    )
    codes: Names = Field(
        default=(),
        description="Columns of a Stata, SPSS or R file to read as they are stored, without their "
        "value labels or the file's own codes for missing values.",
    )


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


def header_hint(number: int) -> str:
    return f"If row {number} is not the header, {setting('header', 'its row')}."
