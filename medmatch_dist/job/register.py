"""The public way to add an analysis without touching the package."""

import importlib
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from medmatch_dist.errors import InputError, suggest
from medmatch_dist.job.file import JOB_CLASSES
from medmatch_dist.settings import kind_of
from medmatch_dist.workflow.analysis import NAME_PATTERN
from medmatch_dist.workflow.user_analysis import USER_ANALYSES, analysis_class

Function = TypeVar("Function", bound=Callable[..., Any])


def register_analysis(
    model: str, *, title: str | None = None, tables: Mapping[str, str] | None = None
) -> Callable[[Function], Function]:
    """A decorator that makes a function into a kind of analysis, for the rest of this process.

    The function's name is the kind. Its first argument is an `AnalysisInputs`, and its others are
    the analysis's keys, which are checked against their annotations. It returns a DataFrame, or a
    dict of them. Registering the same name again replaces the earlier function.

    Args:
        model: ``"match"``, ``"access"`` or ``"shortage"``.
        title: The heading in the report. By default it is made from the function's name.
        tables: For a function that returns a dict, the caption for each key. The key ``""`` is the
            main table. By default there is that one, and the function's docstring is its caption.

    Raises:
        InputError: If the model is unknown, or the function's name or an argument's is taken.

    Example:
        >>> from medmatch_dist import register_analysis
        >>> @register_analysis("match")
        ... def unmatched(inputs):
        ...     "Residents who are left without a program, in each draw."
        ...     matches = inputs.predict()
        ...     return matches.program_row.lt(0).groupby(matches.draw).sum().to_frame("unmatched")
    """
    if model not in JOB_CLASSES:
        hint = suggest(str(model), JOB_CLASSES)
        raise InputError(f'Name the model, as in @register_analysis("match"). {hint}')

    def register(function: Function) -> Function:
        if not inspect.isfunction(function):
            raise InputError("register_analysis takes a plain function, written with def.")
        kind = function.__name__
        captions = tables or {"": " ".join((inspect.getdoc(function) or "").split())}
        for name in [kind, *(suffix for suffix in captions if suffix != "")]:
            if not (isinstance(name, str) and re.fullmatch(NAME_PATTERN, name)):
                raise InputError(
                    f"{name!r} becomes part of a file's name. Use up to 40 lower-case letters, "
                    "digits and underscores, starting with a letter."
                )
        built_in = importlib.import_module(f"medmatch_dist.{model}.analyses").ANALYSES
        if kind in map(kind_of, built_in):
            raise InputError(f"The {model} model has an analysis {kind!r}. Rename the function.")
        heading = title or kind.replace("_", " ").capitalize()
        USER_ANALYSES[model][kind] = analysis_class(function, kind, heading, captions)
        return function

    return register
