"""Every count has a stated limit, and no number is too large for a plain refusal."""

import importlib
import inspect
import pkgutil

import pytest
from pydantic import Field

import medmatch_dist as mm
from medmatch_dist import limits
from medmatch_dist.cli.main import main
from medmatch_dist.cli.parser import build_parser, subcommands
from medmatch_dist.errors import InputError
from medmatch_dist.keys import keys_of, number_text, schema_of
from medmatch_dist.match.analyses.policy import Policy
from medmatch_dist.settings import Positive, Settings

HUGE = 10**400
# Lists of numbers that name or describe something, and repeat no work.
NOT_WORK = {"years", "edges", "grant"}


def sections(base=Settings):
    for each in base.__subclasses__():
        if each.__module__.startswith("medmatch_dist."):
            yield each
        yield from sections(each)


for package in "job", "match", "access", "shortage":
    path = importlib.import_module(f"medmatch_dist.{package}").__path__
    for module in pkgutil.walk_packages(path, f"medmatch_dist.{package}."):
        importlib.import_module(module.name)


def owner_of(section, name):
    return next(each for each in section.__mro__ if name in inspect.get_annotations(each))


# Each key once, under the class that declares it, with a class that has it and can be built.
BY_OWNER = {
    (owner_of(section, name), name): (section, name, schema)
    for section in sections()
    if not section.__abstractmethods__
    for name, schema in schema_of(section)["properties"].items()
}
KEYS = BY_OWNER.values()


def lacks_a_limit(schema):
    """Whether a key takes a whole number, or a list of numbers, with no upper limit."""
    if {"type": "string"} in schema.get("anyOf", []) and {"type": "integer"} in schema["anyOf"]:
        return False  # an id, which may be text
    if "anyOf" in schema:
        shared = {key: schema[key] for key in schema.keys() & {"maxItems"}}
        return any(lacks_a_limit(each | shared) for each in schema["anyOf"])
    if isinstance(items := schema.get("items"), dict):
        is_open = items.get("type") in ("integer", "number") and "maxItems" not in schema
        return is_open or lacks_a_limit(items)
    if isinstance(values := schema.get("additionalProperties"), dict):
        return lacks_a_limit(values)
    return schema.get("type") == "integer" and not schema.keys() & {"maximum", "enum", "const"}


def test_every_count_has_a_limit():
    unlimited = [
        f"{owner.__name__}.{name}"
        for (owner, name), (_, _, schema) in BY_OWNER.items()
        if name not in NOT_WORK and lacks_a_limit(schema)
    ]
    assert len(KEYS) > 250
    assert unlimited == [], "Give the field le= or max_length=, from limits.py"


def test_the_walk_sees_a_count_without_a_limit():
    class Section(Settings):
        plain: int = 1
        optional: int | None = None
        listed: tuple[Positive, ...] = ()
        named: dict[str, int] = Field(default_factory=dict)
        limited: int = Field(default=1, le=5)
        amount: float = 0.5

    found = [k for k, schema in schema_of(Section)["properties"].items() if lacks_a_limit(schema)]
    assert found == ["plain", "optional", "listed", "named"]


def complaints(section, name, value):
    """What a section says of one key. It may also miss its required keys."""
    try:
        section(**{name: value})
    except InputError as error:
        return [line for line in str(error).split("\n") if f"{name}'" in line]
    return []


def test_a_limit_is_allowed_stated_and_named_when_it_is_passed():
    limited = [key for key in KEYS if key[2].get("type") == "integer" and "maximum" in key[2]]
    assert len(limited) > 25
    for section, name, schema in limited:
        most = schema["maximum"]
        assert complaints(section, name, most) == []
        assert any(number_text(most) in k.accepts for k in keys_of(section) if k.name == name)
        for value in most + 1, HUGE, HUGE**20:
            (line,) = complaints(section, name, value)
            assert line.endswith(f"and the limit is {number_text(most)}. Lower it.")
            assert len(line) < 150


def with_number(schema, number):
    """Yield a value for each way in which a key can hold a number."""
    for each in schema.get("anyOf", []):
        yield from with_number(each, number)
    if schema.get("type") in ("integer", "number"):
        yield number
    if isinstance(items := schema.get("items"), list):
        yield [number] * len(items)
    elif items:
        yield from ([value, value] for value in with_number(items, number))
    if isinstance(values := schema.get("additionalProperties"), dict):
        yield from ({"name": value} for value in with_number(values, number))


@pytest.mark.parametrize("number", [HUGE, -HUGE, HUGE**20], ids=["huge", "negative", "unprintable"])
def test_no_key_takes_a_number_that_would_overflow(number):
    for section, name, schema in KEYS:
        for value in with_number(schema, number):
            with pytest.raises(InputError) as raised:
                section(**{name: value})
            assert name in str(raised.value) and "0" * 40 not in str(raised.value)


def test_lists_and_their_pairings_are_limited():
    with pytest.raises(InputError, match="lists 10,001 values, and the limit is 10,000"):
        Policy(subsidy=list(range(10_001)))
    with pytest.raises(InputError, match="into 1,001,000 scenarios, and the limit is 1,000,000"):
        Policy(subsidy=list(range(1001)), seats=list(range(1000)))
    assert "up to 10,000 numbers" in next(k for k in keys_of(Policy) if k.name == "subsidy").accepts


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("check JOB --set estimate.replicates=N", "'estimate.replicates' is a number of about 401"),
        ("check JOB --set estimate.budget=N", "'estimate.budget' holds a number of about 401"),
        ("check JOB --set estimate.holdout=[N]", "'estimate.holdout' holds a number"),
        ("check JOB --set spec.utility=I(salary*N)", "spec.utility"),
        ("check JOB --set spec.utility=C(salary,-N)", "salary"),
        ("run JOB --out OUT --workers N", "and the limit is 1,000,000."),
        ("example shortage OUT --seed N", "and the limit is 1e+200."),
    ],
)
def test_the_command_refuses_a_huge_number(words, expected, job, tmp_path, capsys):
    paths = {"JOB": str(job), "OUT": str(tmp_path / "out")}
    assert main([paths.get(word, word.replace("N", str(HUGE))) for word in words.split()]) == 2
    assert expected in capsys.readouterr().err


def test_a_number_too_long_for_python_to_read(job):
    job.write_text(f"seed = {'9' * 5000}\n{job.read_text()}")
    with pytest.raises(InputError, match="a number with too many digits"):
        mm.load_job(job)


def test_functions_refuse_a_huge_number(job):
    problem = mm.load_job(job).problem
    point = dict.fromkeys(problem.parameter_names, 1.0)
    for name, call in {
        "draws": lambda: problem.objective(point, draws=HUGE),
        "seed": lambda: problem.objective(point, seed=HUGE),
        "parameters": lambda: problem.objective(dict.fromkeys(point, HUGE)),
        "workers": lambda: problem.fit(workers=HUGE),
        "wait": lambda: mm.run(job, job.parent / "out", wait=HUGE),
    }.items():
        with pytest.raises(InputError, match=f"{name}.* about 401 digits"):
            call()


def test_the_help_of_the_options_states_their_limits():
    commands = subcommands(build_parser())
    for command, most in ("run", limits.WORKERS), ("example", limits.SEED):
        assert f"up to {number_text(most)}." in " ".join(commands[command].format_help().split())
