"""Every public name of the package: those in an `__all__`, and the members of its classes."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import medmatch_dist as mm
from medmatch_dist.workflow.problem import BaseProblem

PACKAGES = {"": mm, "match.": mm.match, "access.": mm.access, "shortage.": mm.shortage}
# The package reads these from its sections. They were never meant for users.
_INTERNAL = {"access.Columns.market_columns", "access.Estimate.may_switch_errors"}


class Public(NamedTuple):
    """A function, class, method or property, under the name that follows `mm.`."""

    name: str
    value: Any
    owner: type | None = None

    @property
    def is_property(self) -> bool:
        return isinstance(self.value, property | cached_property)

    @property
    def docstring(self) -> str:
        """The docstring as it is written, without the keys that a section adds to its own."""
        is_class = inspect.isclass(self.value)
        return inspect.cleandoc(
            (vars(self.value)["__doc__"] if is_class else self.value.__doc__) or ""
        )

    @property
    def arguments(self) -> list[inspect.Parameter]:
        """What a user passes. Users never build a result, an error or an analysis's inputs."""
        if self.is_property or self.value in (mm.Result, mm.InputError, mm.AnalysisInputs):
            return []
        return [p for p in inspect.signature(self.value).parameters.values() if p.name != "self"]


def names_in(prefix: str) -> Iterator[Public]:
    """Yield the names of one of the `PACKAGES`, each class followed by its members."""
    package = PACKAGES[prefix]
    for name in package.__all__:
        if not isinstance(value := getattr(package, name), ModuleType):
            yield Public(prefix + name, value)
            if inspect.isclass(value):
                yield from _members(prefix + name, value)


def shared_by_problems() -> Iterator[Public]:
    """Yield the members that the `Problem` of every model inherits."""
    return _members("Problem", BaseProblem)


def public_names() -> list[Public]:
    return [*(each for prefix in PACKAGES for each in names_in(prefix)), *shared_by_problems()]


def _members(name: str, owner: type) -> Iterator[Public]:
    for member, value in vars(owner).items():
        public = Public(f"{name}.{member}", value, owner)
        is_internal = member.startswith(("_", "model_")) or public.name in _INTERNAL
        if not is_internal and (inspect.isfunction(value) or public.is_property):
            yield public
