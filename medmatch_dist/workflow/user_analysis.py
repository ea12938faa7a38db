"""An analysis that a user has written as a function, in a file of their own.

The function runs in the driver and sees only `AnalysisInputs`, which is public. The classes behind
the built-in analyses are not, and so they remain free to change.
"""

import hashlib
import inspect
import json
import marshal
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar, get_type_hints

import numpy as np
import pandas as pd
from pydantic import PydanticUserError, create_model

from medmatch_dist.data.readers.flaws import sound_columns
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError, listing, suggest
from medmatch_dist.result import Result
from medmatch_dist.workflow import warning_kinds as kinds
from medmatch_dist.workflow.analysis import (
    Analysis,
    AnalysisContext,
    AtParameters,
    Caption,
    Findings,
    Simulation,
)
from medmatch_dist.workflow.model import BaseModel
from medmatch_dist.workflow.parameters import parameter_vector

USER_ANALYSES: defaultdict[str, dict[str, type[Analysis]]] = defaultdict(dict)
"""By model, and then by kind."""

_PADDED = re.compile(r"0\d")  # the start of an id such as 007, which is no number
# An analysis's class variables, and the arguments that `Problem.analyze` takes for itself.
_RESERVED = (
    *("title", "captions", "function", "code_hash"),
    *("at", "workers", "address", "serial", "progress"),
)


class AnalysisInputs:
    """What medmatch gives to an analysis of your own, as the function's first argument.

    You never create one yourself. `register_analysis` says how to write such a function.

    Examples:
        >>> import medmatch_dist as mm
        >>> @mm.register_analysis("shortage")
        ... def t_ratios(inputs):
        ...     errors = inputs.result.parameters["std_error"]
        ...     return (inputs.parameters / errors).to_frame("t")
        >>> problem = mm.load_job(mm.write_example_job("shortage", "example")).problem
        >>> result = problem.analyze("t_ratios", problem.fit(serial=True), serial=True)
        >>> len(result.tables["t_ratios"]) == len(problem.parameter_names)
        True
    """

    def __init__(self, context: AnalysisContext) -> None:
        self._context = context
        self._names = context.model.parameter_names

    @property
    def result(self) -> Result:
        """The `Result` so far, with the tables of the estimate and of earlier analyses."""
        return self._context.result

    @property
    def parameters(self) -> pd.Series:
        """A Series of the run's parameters, with any that the key `parameters` replaces."""
        return pd.Series(self._context.point, self._names, copy=True)

    def table(self, role: str) -> pd.DataFrame:
        """Return one of your tables as the model uses it, after any `[[prepare]]` steps.

        Args:
            role: The table's key under `[data]`, such as `"residents"`.

        Returns:
            A DataFrame whose index counts from 0. A column of numbers holds numbers, and any other
            holds text. Columns that cannot be read, which the run's notes list, are left out.

        Raises:
            InputError: If the model has no such table.

        Examples:
            >>> import json
            >>> from pathlib import Path
            >>> import medmatch_dist as mm
            >>> @mm.register_analysis("shortage")
            ... def wages(inputs):
            ...     return inputs.table("markets")[["wage"]].agg(["min", "max"])
            >>> problem = mm.load_job(mm.write_example_job("shortage", "example")).problem
            >>> truth = json.loads(Path("example/truth.json").read_text())
            >>> result = problem.analyze("wages", truth, serial=True)
            >>> result.tables["wages"].round()
              index   wage
            0   min   94.0
            1   max  225.0
        """
        tables = self._context.input_tables()
        if role not in tables:
            raise InputError(f"This model has no table {role!r}. {suggest(role, tables)}")
        table = tables[role].fresh()
        return pd.DataFrame({name: _typed(table, name) for name in sound_columns(table)})

    def parameter_draws(self) -> pd.DataFrame:
        """Draw parameters from the estimate's sampling distribution.

        The standard deviation of a figure over these draws is its standard error.

        Returns:
            A DataFrame with a column for each parameter, and as many rows as the analysis's key
            `draws` says. It has no rows if the parameters were given, or have no standard errors.

        Examples:
            >>> import medmatch_dist as mm
            >>> @mm.register_analysis("shortage")
            ... def slopes(inputs):
            ...     return inputs.parameter_draws()[["supply:log(wage)"]]
            >>> problem = mm.load_job(mm.write_example_job("shortage", "example")).problem
            >>> result = problem.analyze("slopes", problem.fit(serial=True), draws=20, serial=True)
            >>> result.tables["slopes"].shape
            (20, 1)
        """
        return pd.DataFrame(self._context.parameter_draws(), columns=self._names)

    def predict(self, parameters: pd.DataFrame | None = None) -> pd.DataFrame:
        """Compute what the model predicts. The work is shared among the workers.

        Args:
            parameters: A DataFrame with a column for each parameter, and a row for each prediction
                to make. By default it predicts at the analysis's own parameters. The match model
                then predicts once for each of `draws` draws of the unobservables.

        Returns:
            A DataFrame whose column `draw` numbers the predictions. A column that ends in `_row`
            is an index into one of the tables. The other columns depend on the model.

        Raises:
            InputError: If `parameters` has no rows, or its columns are not the model's parameters.

        Examples:
            >>> import json
            >>> from pathlib import Path
            >>> import medmatch_dist as mm
            >>> @mm.register_analysis("shortage")
            ... def excess(inputs):
            ...     return inputs.predict()[["draw", "market_row", "excess_demand"]]
            >>> problem = mm.load_job(mm.write_example_job("shortage", "example")).problem
            >>> truth = json.loads(Path("example/truth.json").read_text())
            >>> result = problem.analyze("excess", truth, serial=True)
            >>> result.tables["excess"]["market_row"].head(3).tolist()
            [0, 1, 2]
        """
        context = self._context
        if parameters is None:
            count = context.draws if context.has_random_outcomes else 1
            return context.predictions(np.tile(context.point, (count, 1)))
        if not isinstance(parameters, pd.DataFrame) or parameters.empty:
            raise InputError(
                "predict needs a DataFrame with a column for each parameter, and at least one row. "
                "parameter_draws() has no rows unless the run estimated standard errors."
            )
        rows = [parameter_vector(self._names, row) for row in parameters.to_dict("records")]
        return context.predictions(np.array(rows))

    def warn(self, text: str) -> None:
        """Add a reason to doubt the numbers to the run's warnings.

        Args:
            text: The warning. The name of the analysis is put before it, and its code is
                `run-own-analysis`.

        Examples:
            >>> import json
            >>> from pathlib import Path
            >>> import medmatch_dist as mm
            >>> @mm.register_analysis("shortage")
            ... def wages(inputs):
            ...     inputs.warn("These wages are not deflated.")
            ...     return inputs.table("markets")[["wage"]].describe()
            >>> problem = mm.load_job(mm.write_example_job("shortage", "example")).problem
            >>> truth = json.loads(Path("example/truth.json").read_text())
            >>> result = problem.analyze("wages", truth, serial=True)
            >>> result.warnings
            ['wages: These wages are not deflated.']
        """
        self._context.warnings.append(kinds.OWN_ANALYSIS(text=str(text)))

    def note(self, text: str) -> None:
        """Add a remark below the analysis's tables in the report.

        Args:
            text: The remark.

        Examples:
            >>> import json
            >>> from pathlib import Path
            >>> import medmatch_dist as mm
            >>> @mm.register_analysis("shortage")
            ... def wages(inputs):
            ...     inputs.note("Markets are not weighted.")
            ...     return inputs.table("markets")[["wage"]].describe()
            >>> problem = mm.load_job(mm.write_example_job("shortage", "example")).problem
            >>> truth = json.loads(Path("example/truth.json").read_text())
            >>> result = problem.analyze("wages", truth, serial=True)
            >>> result.analyses["wages"]["notes"]
            ['Markets are not weighted.']
        """
        self._context.notes.append(str(text))


def _typed(table: Table, name: str) -> pd.Series:
    """A column as the models would read it, with missing values as NaN."""
    known = ~table.missing(name)
    text = pd.Series(table.text(name), dtype=object).where(known)
    if not known.any() or any(map(_PADDED.match, text[known].unique())):
        return text
    filled = table.take(known)
    with suppress(InputError):  # some cells are numbers and others are not
        if not filled.is_text(name):
            numbers = pd.Series(filled.numbers(name), np.flatnonzero(known)).reindex(text.index)
            is_whole = known.all() and (numbers % 1 == 0).all() and numbers.abs().max() < 2**53
            return numbers.astype(np.int64) if is_whole else numbers
    return text


class _FunctionAnalysis(AtParameters):
    function: ClassVar[Callable[..., Any]]
    code_hash: ClassVar[str]

    def plan(self, model: BaseModel[Any]) -> Simulation:
        # Counted among its inputs, so that a run folder's tables follow an edit of the function.
        model.sources.hashes[f"the code of {self.kind}"] = self.code_hash
        try:
            json.dumps(self.model_dump())
        except TypeError as error:
            raise InputError(
                f"A key of {self.kind} could not be saved with the run ({error}). Give only values "
                "that a job file can hold."
            ) from None
        return Simulation(self._compute)

    def _compute(self, context: AnalysisContext) -> Findings:
        own = {key: value for key, value in self if key not in AtParameters.model_fields}
        returned = type(self).function(AnalysisInputs(context), **own)
        tables = returned if isinstance(returned, Mapping) else {"": returned}
        if unknown := [repr(suffix) for suffix in tables if suffix not in self.captions]:
            raise InputError(
                f"The analysis {self.kind} returned {listing(unknown)}, for which it has no "
                "caption. List every table under `tables` in register_analysis."
            )
        stored = {suffix: self._storable(table) for suffix, table in tables.items()}
        return Findings(stored, people=dict.fromkeys(stored))

    def _storable(self, table: Any) -> pd.DataFrame:
        """A table of numbers and text, as a run folder holds. A named index becomes columns."""
        if not isinstance(table, pd.DataFrame):
            raise InputError(
                f"The analysis {self.kind} returned a {type(table).__name__}. Return a pandas "
                "DataFrame, or a dict of them."
            )
        has_labels = any(table.index.names) or table.index.dtype.kind not in "iu"
        table = table.reset_index(drop=not has_labels)
        names = [" ".join(map(str, n)).strip() if type(n) is tuple else str(n) for n in table]
        if len(set(names)) < len(names):
            raise InputError(f"The analysis {self.kind} gave two columns one name. Rename one.")
        columns = (_plain(column) for _, column in table.items())
        return pd.DataFrame(dict(zip(names, columns, strict=True)))


def _plain(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biu" and not column.isna().any():
        return column.astype(np.int64)
    if column.dtype.kind in "biuf":
        return column.astype(float)
    return column.astype(object).where(column.notna(), "").map(str).astype(str)


def analysis_class(
    function: Callable[..., Any], kind: str, title: str, captions: Mapping[str, str]
) -> type[Analysis]:
    """An analysis whose keys are the function's arguments, after the first."""
    arguments, hints = list(inspect.signature(function).parameters.values()), _hints(function)
    if not arguments:
        raise InputError(f"{kind} must take an AnalysisInputs as its first argument.")
    fields: dict[str, Any] = {"kind": (str, kind)}
    for argument in arguments[1:]:
        name = argument.name
        is_named = argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
        is_taken = name in {*type.__dir__(AtParameters), *AtParameters.model_fields, *_RESERVED}
        if not is_named or is_taken or name.startswith("_"):
            raise InputError(
                f"{kind} cannot take the argument {name!r}. Its keys must be plain named "
                "arguments, and medmatch uses some names itself. Choose another name."
            )
        default = ... if argument.default is argument.empty else argument.default
        fields[name] = (hints.get(name, Any), default)
    try:
        made: type[_FunctionAnalysis] = create_model(kind, __base__=_FunctionAnalysis, **fields)
    except PydanticUserError:
        raise InputError(
            f"The keys of {kind} must have types that a job file can hold, such as float, str or "
            "list[str]. To use another table, take its path and read it in the function."
        ) from None
    made.function, made.code_hash, made.title = function, _code_hash(function), title
    made.captions = {suffix: Caption(text) for suffix, text in captions.items()}
    return made


def _hints(function: Callable[..., Any]) -> dict[str, Any]:
    try:
        return get_type_hints(function, include_extras=True)
    except NameError as error:
        raise InputError(f"{function.__name__} has an annotation that fails: {error}.") from None


def _code_hash(function: Callable[..., Any]) -> str:
    """Of its whole file, as it may call other functions there. A notebook's cell has no file."""
    try:
        code = Path(inspect.getfile(function)).read_bytes()
    except OSError:
        code = marshal.dumps(function.__code__)
    return hashlib.sha256(code).hexdigest()
