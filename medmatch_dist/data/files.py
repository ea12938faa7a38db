"""How a job names a table: by its path, or with the keys that say how to read it."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, model_serializer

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


class TableKeys(Settings):
    """The keys that any table takes, even one from Python."""

    decimal: Decimal | None = None
    missing_codes: Annotated[Declared, BeforeValidator(_as_declared)] = []  # noqa: RUF012
    not_missing: Annotated[Declared, BeforeValidator(_as_declared)] = []  # noqa: RUF012

    @model_serializer(mode="wrap")
    def _without_empty_lists(self, dump: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        """Leave out the lists that are empty, so that settings equal an earlier release's."""
        lists = "missing_codes", "not_missing"
        return {key: value for key, value in dump(self).items() if value or key not in lists}


class TableFile(TableKeys):
    """A table's path, and how to read it."""

    path: str
    sheet: str | Annotated[int, Field(ge=1)] | None = None
    header: Annotated[int, Field(ge=1)] | None = None
    encoding: str | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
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
