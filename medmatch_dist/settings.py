"""The base of every section of a job file."""

from collections.abc import Mapping
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, ValidationError

from medmatch_dist.errors import InputError, suggest


class Settings(BaseModel):
    """Typed, frozen keys. An unknown key or a wrong value raises `InputError`."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)
    section: ClassVar[str] = ""

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError("\n".join(map(self._explain, error.errors()))) from None

    @classmethod
    def _explain(cls, problem: Mapping[str, Any]) -> str:
        cause = problem.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            return str(cause)
        key = ".".join(str(part) for part in (cls.section, *problem["loc"]) if part != "")
        if problem["type"] == "extra_forbidden":
            return f"Unknown key {key!r}. {suggest(str(problem['loc'][-1]), cls.model_fields)}"
        if problem["type"] == "missing":
            return f"The key {key!r} is missing: add it."
        if problem["type"] == "model_type":
            return f"{key!r} must be a section: write [{key}] with its keys below."
        return f"The key {key!r} is {problem['input']!r}. {problem['msg']}."
