"""Each key is described on its field, and help() and the reference come from there."""

import pydoc

import pytest
from pydantic import Field

import medmatch_dist as mm
from manual.reference import FOLDER, pages
from medmatch_dist.job.choices import MODELS
from medmatch_dist.job.schema import job_schema
from medmatch_dist.keys import Key, keys_of
from medmatch_dist.settings import Names, Positive, Settings


def test_the_committed_pages_are_current():
    stale = [name for name, text in pages().items() if (FOLDER / name).read_text("utf-8") != text]
    assert stale == [], "Run make reference"


def undescribed(node, path):
    """The sections and the keys, at any depth of a schema, that have no description."""
    if isinstance(node, dict):
        if "properties" in node:
            path = f"{path} {node['title']}"
            for name, key in [("itself", node), *node["properties"].items()]:
                if not key.get("description"):
                    yield f"{path}: {name}"
        node = list(node.values())
    if isinstance(node, list):
        for item in node:
            yield from undescribed(item, path)


@pytest.mark.parametrize("model", MODELS)
def test_every_section_and_every_key_is_described(model):
    assert list(undescribed(job_schema(model), model)) == []


def test_keys_are_put_into_words():
    class Section(Settings):
        scale: Positive | None = Field(default=None, description="A scale.")
        draws: int = Field(default=50, ge=2, le=1000, description="The draws.")
        by: Names = Field(description="The groups.")
        start: dict[str, float] = Field(default_factory=dict)

    assert keys_of(Section) == [
        Key("by", "a list of texts", "Required.", "The groups."),
        Key("scale", "a number (above 0)", "Optional.", "A scale."),
        Key(
            "draws", "a whole number (at least 2 and at most 1,000)", "Default `50`.", "The draws."
        ),
        Key("start", "a dictionary of numbers", "Optional.", ""),
    ]


@pytest.mark.parametrize("section", [mm.match.Spec, mm.access.Estimate, mm.shortage.Survey])
def test_help_explains_every_key_and_nothing_of_pydantic(section):
    shown = pydoc.render_doc(section, renderer=pydoc.plaintext)
    text = "".join(shown.replace("|", "").split())
    for name, field in section.model_fields.items():
        assert f"{name}:" in text
        assert "".join(field.description.replace("|", "").split()) in text
    assert "model_dump" not in shown and "Annotated" not in shown
