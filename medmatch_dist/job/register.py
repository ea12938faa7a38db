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
    """Make a function into a kind of analysis, for the rest of this Python session.

    Use it as a decorator. The function's name becomes the kind, which `Problem.analyze` and the
    jobs given to `run` can then ask for. Its first argument is an `AnalysisInputs`. Its other
    arguments are the analysis's keys, and are checked against their annotations. The analysis also
    has the keys `name`, `parameters` and `draws` (100 by default). The function returns a
    DataFrame, or a dict of them. Registering the same name again replaces the earlier function.

    Args:
        model: `"match"`, `"access"` or `"shortage"`.
        title: The heading in the report. By default it is made from the function's name.
        tables: For a function that returns a dict, the caption for each key. The key `""` is the
            main table. By default there is that one, and the function's docstring is its caption.

    Returns:
        The decorator, which gives the function back unchanged.

    Raises:
        InputError: If the model is unknown, or if medmatch itself uses the function's name or the
            name of one of its arguments.

    Examples:
        >>> import json
        >>> from pathlib import Path
        >>> import pandas as pd
        >>> import medmatch_dist as mm
        >>> @mm.register_analysis("shortage")
        ... def likely_shortages(inputs, above: float = 0.5):
        ...     "The share of markets that are probably in shortage."
        ...     likely = inputs.predict()["shortage_probability"] > above
        ...     return pd.DataFrame({"above": [above], "share": [likely.mean()]})
        >>> problem = mm.load_job(mm.write_example_job("shortage", "example")).problem
        >>> truth = json.loads(Path("example/truth.json").read_text())
        >>> result = problem.analyze("likely_shortages", truth, above=0.9, serial=True)
        >>> result.tables["likely_shortages"].round(1)
           above  share
        0    0.9    0.2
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
