"""Every public name explains its arguments, and has an example that runs."""

import doctest
import inspect

import pytest

from manual.public_names import public_names
from manual.reference.python import parsed
from medmatch_dist.settings import Settings
from medmatch_dist.workflow.user_analysis import USER_ANALYSES

NAMES = public_names()
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def what_is_lacking(public):
    docstring = parsed(public)
    if not docstring.short_description:
        yield "a summary"
    examples = "".join(example.description for example in docstring.examples)
    if ">>>" not in examples:
        member = "." + public.name.rpartition(".")[2]
        if not (public.is_property and member in public.owner.__doc__.partition("Examples:")[2]):
            yield "an example"
    if inspect.isclass(public.value) and issubclass(public.value, Settings):
        return  # its arguments are its keys, which tests/test_reference.py checks
    explained = {p.arg_name.lstrip("*") for p in docstring.params if p.args[0] == "param"}
    arguments = {argument.name for argument in public.arguments}
    yield from (f"an entry for {name}" for name in sorted(arguments - explained))
    yield from (f"the argument {name}" for name in sorted(explained - arguments))
    if inspect.isfunction(public.value) and not docstring.returns:
        returns = inspect.signature(public.value).return_annotation
        if returns not in (None, "None"):
            yield "Returns"


def test_every_docstring_is_complete():
    lacking = {each.name: list(what_is_lacking(each)) for each in NAMES}
    assert {name: parts for name, parts in lacking.items() if parts} == {}


@pytest.fixture
def no_user_analyses():
    """Forget the analyses that an example registers."""
    before = dict(USER_ANALYSES)
    USER_ANALYSES.clear()
    yield
    USER_ANALYSES.clear()
    USER_ANALYSES.update(before)


@pytest.mark.slow
@pytest.mark.parametrize(
    "public", [each for each in NAMES if ">>>" in each.docstring], ids=lambda each: each.name
)
def test_the_example_runs(public, tmp_path, monkeypatch, no_user_analyses):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    example = doctest.DocTestParser().get_doctest(public.docstring, names, public.name, None, 0)
    report = []
    outcome = doctest.DocTestRunner(verbose=False, optionflags=FLAGS).run(
        example, out=report.append
    )
    assert outcome.attempted > 0
    if outcome.failed:
        pytest.fail("".join(report), pytrace=False)
