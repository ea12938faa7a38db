"""The base classes of a job file's sections, and the comparison of two jobs' settings."""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from inspect import Signature
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from medmatch_dist import limits
from medmatch_dist.errors import ErrorCollector, InputError, suggest
from medmatch_dist.keys import help_text, number_text, plain_signature

Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]
Names = Annotated[tuple[str, ...], Field(strict=False)]
MarketNames = Annotated[tuple[str | int, ...], Field(strict=False)]


if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _WithHelp(ModelMetaclass):
    # This makes help() on a section explain its keys, and leave out pydantic's many methods.
    # The text is made only when it is asked for, so it adds nothing to the time of an import.

    @property
    def __doc__(cls: Any) -> str:  # type: ignore[override]
        return help_text(cls)

    @property
    def __signature__(cls: Any) -> Signature:
        return plain_signature(cls)

    @__signature__.setter
    def __signature__(cls, signature: object) -> None:
        """Ignore the signature that pydantic gives each class."""

    def __dir__(cls) -> list[str]:
        own = (base for base in cls.__mro__ if base not in BaseModel.__mro__)
        return sorted({n for base in own for n in vars(base) if not n.startswith(("_", "model_"))})


LEFT_OPEN: Any = None


@dataclass(frozen=True)
class Usually:
    """Marks a key whose default depends on the rest of the job, and is therefore `LEFT_OPEN`.

    The section holds None for it, so that a dump or a copy still differs from a section with the
    usual value written out. The attribute gives `value`, which is the default that the key was
    released with, and on which users' programs rely. A result's ``job`` says what a run did.
    """

    value: Any
    key: str = ""

    def __get_pydantic_core_schema__(self, kind: Any, handler: Any) -> Any:
        return handler.generate_schema(kind | None)

    def __get__(self, section: Any, owner: type) -> Any:
        if section is None:  # or else pydantic would take this for a subclass's default
            raise AttributeError(self.key)
        return self.value if is_left_open(section, self.key) else vars(section)[self.key]

    def __set__(self, section: Any, value: Any) -> None:
        """Refuse. Python consults `__get__` before the section only if this method exists."""
        raise AttributeError(self.key)


def is_left_open(section: BaseModel, key: str) -> bool:
    return vars(section)[key] is LEFT_OPEN


class Settings(BaseModel, metaclass=_WithHelp):
    """A section's keys, typed and frozen. An unknown key or a wrong value raises `InputError`.

    `section` is the section's name in a job file, for messages. Equal sections must behave alike,
    so nothing may ask pydantic which keys were given.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)
    section: ClassVar[str] = ""

    def __init__(self, /, **values: Any) -> None:
        with ErrorCollector() as problems:
            refused = set()
            try:
                super().__init__(**values)
            except ValidationError as error:
                problems.add(InputError("\n".join(map(self._explain, error.errors()))))
                refused = {key for each in error.errors() for key in each["loc"][:1]}
            for key in sorted(values.keys() - refused):  # a year or an id has no limit of its own
                refuse_overflow(values[key], f"{self.section}.{key}".lstrip("."))

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        for key, field in cls.model_fields.items():
            for mark in field.metadata:
                if isinstance(mark, Usually):
                    setattr(cls, key, replace(mark, key=key))

    @classmethod
    def _explain(cls, problem: Mapping[str, Any]) -> str:
        """Reword one of pydantic's errors for someone who is editing a job file."""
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
        if problem["type"] == "list_type":
            return f"{key!r} must be a list of sections: write [[{key}]] above each one's keys."
        value, bounds = problem["input"], problem.get("ctx", {})
        if problem["type"] == "less_than_equal":
            return _over_limit(f"The key {key!r}", value, bounds["le"])
        if problem["type"] == "too_long":
            most = bounds["max_length"]
            return f"The key {key!r} lists {len(value):,} values, and the limit is {most:,}."
        try:
            refuse_overflow(value, key)
        except InputError as error:
            return str(error)
        return f"The key {key!r} is {value!r}. {problem['msg']}."


def whole_number(value: int, name: str, least: int, most: int) -> int:
    """Check a count that is given to a function or on the command line."""
    if not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} is {_shown(value)}. Give a whole number of at least {least}.")
    if value > most:
        raise InputError(_over_limit(name, value, most))
    return int(value)


def checked_seed(seed: int) -> int:
    return whole_number(seed, "seed", 0, limits.SEED)


def refuse_overflow(value: Any, key: str) -> None:
    """Refuse a whole number that is too large to compute with, alone or in a list or dictionary.

    A list of sections is passed over, since each of them checks its own keys.
    """
    if isinstance(value, Mapping):
        for name, each in value.items():
            refuse_overflow(name, key)
            refuse_overflow(each, f"{key}.{name}")
    elif isinstance(value, list | tuple):
        for each in value:
            if not isinstance(each, Mapping):
                refuse_overflow(each, key)
    elif isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError(f"The key {key!r} holds {_shown(value)}, too large to compute with.")


def _over_limit(subject: str, value: Any, most: float) -> str:
    return f"{subject} is {_shown(value)}, and the limit is {number_text(most)}. Lower it."


def _shown(value: Any) -> str:
    """A value as a message gives it. Python refuses to write out a very long number."""
    if type(value) is not int:
        return repr(value)
    if abs(value) < 10**30:
        return f"{value:,}"
    return f"a number of about {math.floor(math.log10(abs(value))) + 1:,} digits"


class ListedSection(Settings):
    """One of a list of sections, such as ``[[analysis]]``. Its `kind` decides its other keys."""

    kind: str


Kind = TypeVar("Kind", bound=ListedSection)


def kind_of(section: type[ListedSection]) -> str:
    """Return the ``kind`` by which a job file asks for this class of section."""
    return str(section.model_fields["kind"].default)


def read_listed_section(keys: Mapping[str, Any], kinds: Sequence[type[Kind]]) -> Kind:
    """Build a section from its keys, as the class among `kinds` that its ``kind`` key names."""
    section = kinds[0].section
    known = {kind_of(kind): kind for kind in kinds}
    name = keys.get("kind")
    if not isinstance(name, str) or name not in known:
        problem = "is missing" if name is None else f"cannot be {name!r}"
        raise InputError(f"{section}.kind {problem}. {suggest(str(name or ''), known)}")
    return known[name](**keys)


def changed_keys(
    current: Mapping[str, Any], saved: Mapping[str, Any], chosen: Mapping[str, Any]
) -> Iterator[str]:
    """Yield the dotted keys at which the `current` settings differ from the `saved` ones.

    Both have their defaults filled in, and `chosen` is `current` without its defaults. A key that
    an earlier release did not have counts as having been at its default.
    """
    for key in sorted(current.keys() | saved.keys()):
        new, old = current.get(key), saved.get(key)
        if isinstance(new, dict) and isinstance(old, dict):
            yield from (f"{key}.{k}" for k in changed_keys(new, old, chosen.get(key) or {}))
        elif new != old and (key in saved or key in chosen):
            yield key
