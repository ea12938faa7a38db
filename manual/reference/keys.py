"""The pages that list every key of a job file."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, get_args

from manual.reference.layout import bullets, contents, paragraph
from medmatch_dist.data.files import TableFile
from medmatch_dist.job.base import Keys
from medmatch_dist.job.models import ModelKeys
from medmatch_dist.job.schema import listed_sections, top_level_keys
from medmatch_dist.keys import Key, keys_of, summary_of
from medmatch_dist.match import Study
from medmatch_dist.report.settings import Report
from medmatch_dist.settings import ListedSection, Settings, kind_of
from medmatch_dist.workflow.analysis import Analysis

_SHARED_BY = 3  # a key that this many kinds have in common is described once, above them

_JOB = """\
# Keys of every job file

A job file says which tables to read, which model to estimate and which analyses to run. It is
written in TOML: each line sets a key, and a name in square brackets starts a section.

```toml
model = "shortage"
seed = 1

[data]
markets = "markets.csv"

[spec]
quantity = "fte"
demand = "log(wage) + log(surgeries) + log(population)"
supply = "log(wage) + part_time + log(population)"

[report]
digits = 2
```

This page lists the keys that all three models have. The others are on the pages for
[the match model](match-keys.md), [the access model](access-keys.md) and
[the shortage model](shortage-keys.md). An unknown key is an error, and the message suggests the
nearest known one.

Text goes in quotes, and a list in square brackets. A dictionary gives a value for each of
several names, as in `start = { "utility:salary" = 2.0 }`. A name in it needs quotes unless it
has only letters, digits and underscores."""

_TABLES = """\
A key that takes "a table's file", such as those of `[data]`, is usually just a path in quotes.
To say how the file should be read, give the keys below in its place.
[Read your tables](../how-to/files.md) lists the formats.

```toml
[data]
residents = { path = "study.xlsx", sheet = "Residents" }
programs = { path = "programs.csv", encoding = "cp1250", decimal = "," }
```"""

_ANALYSES = """\
Each `[[analysis]]` has a `kind`, which decides its other keys. The kinds are listed with
[the match model](match-keys.md#analysis), [the access model](access-keys.md#analysis) and
[the shortage model](shortage-keys.md#analysis). Every kind takes this key:"""

_EDITORS = """\
An editor can complete a job's keys, show their descriptions and underline mistakes as you type.
It needs a JSON Schema, which is a file that describes the keys. Write the one for your model
beside the job:

```sh
medmatch schema match --out match.schema.json
```

Then make this the first line of the job file. Editors that use Taplo read it, such as Visual
Studio Code with the extension Even Better TOML.

```toml
#:schema ./match.schema.json
```

The schema knows each key's name, type and range. It does not know your tables, the rules that
join several keys, or [analyses of your own](../how-to/own-analyses.md), so still run
`medmatch check`. Write the schema again after you upgrade medmatch."""

_MODEL = """\
# Keys of the {model} model

This page lists every key of a job file with `model = "{model}"`, apart from
[those that all models share](job.md). To learn how to write such a job, start with
[the tutorial](../tutorials/{model}.md). In Python, a section such as `[spec]` is a class such as
`mm.{model}.Spec`, which takes the same keys."""


def job_page() -> Iterator[str]:
    yield _JOB
    yield "## Top-level keys"
    yield "These keys stand at the top of the file, above the first section."
    sections = {*_sections(ModelKeys), "analysis"}
    yield _listed(key for key in keys_of(ModelKeys) if key.name not in sections)
    yield from ("## Tables", _TABLES, _listed(keys_of(TableFile)))
    yield from ("## `[report]`", summary_of(Report), _listed(keys_of(Report)))
    yield from ("## Analyses", _ANALYSES, _listed(_without_kind(Analysis)))
    yield from ("## Editor support", _EDITORS)


def model_page(model: str) -> Iterator[str]:
    keys, lists = top_level_keys(model), listed_sections(model)
    sections = {n: s for n, s in _sections(keys).items() if n not in Keys.model_fields}
    if model == "match":
        sections["study"] = Study
    yield _MODEL.format(model=model)
    headings = [*(f"[{name}]" for name in sections), *(f"[[{name}]]" for name in lists)]
    yield paragraph(f"The sections are {contents(headings)}")
    for name, section in sections.items():
        yield from (f"## `[{name}]`", summary_of(section), _listed(keys_of(section)))
    for name, kinds in lists.items():
        yield from (f"## `[[{name}]]`", paragraph(str(keys.model_fields[name].description)))
        yield from _kinds(kinds)


def _kinds(kinds: Sequence[type[ListedSection]]) -> Iterator[str]:
    """Describe the keys that several kinds share, and then each kind with its own keys."""
    keys = {kind: _without_kind(kind) for kind in kinds}
    shared: dict[str, Key] = {}
    for key, count in Counter(key for own in keys.values() for key in own).most_common():
        if count >= _SHARED_BY:
            shared.setdefault(key.name, key)
    yield paragraph(f"The kinds are {contents(map(kind_of, kinds))}")
    if shared:
        yield "Several kinds share the following keys. Each kind's entry says which it takes."
        yield _listed(shared.values())
    for kind, own in keys.items():
        yield from (f"### `{kind_of(kind)}`", summary_of(kind))
        if unshared := [key for key in own if key not in shared.values()]:
            yield from ("It takes these keys:", _listed(unshared))
        if names := [f"`{key.name}`" for key in own if key in shared.values()]:
            yield paragraph(f"It takes these [shared keys](#{kind.section}): {', '.join(names)}.")
        elif not own:
            yield "It takes no keys but `kind`."


def _without_kind(kind: type[ListedSection]) -> list[Key]:
    return [key for key in keys_of(kind) if key.name != "kind"]


def _sections(keys: type[Settings]) -> dict[str, type[Settings]]:
    """Return the keys that hold a section, such as `spec`, with the class of each."""
    found: dict[str, Any] = {}
    for name, field in keys.model_fields.items():
        for option in field.annotation, *get_args(field.annotation):
            if isinstance(option, type) and issubclass(option, Settings):
                found[name] = option
    return found


def _listed(keys: Iterable[Key]) -> str:
    items = []
    for key in keys:
        accepts = key.accepts.replace("a table's file", "[a table's file](job.md#tables)")
        items.append(f"**`{key.name}`**: {accepts}. {key.default} {key.description}")
    return bullets(items)
