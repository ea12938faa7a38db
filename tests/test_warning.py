"""A warning's code outlasts all that the warning passes through, and old folders get theirs."""

import copy
import json
import pickle
import re
import shutil
from dataclasses import replace
from pathlib import Path
from string import Formatter

import pytest

import medmatch_dist as mm
from medmatch_dist.data.warning_kinds.missing import ROWS_DROPPED
from medmatch_dist.job.folder import save
from medmatch_dist.report.disclosure import suppressed
from medmatch_dist.storage import locate
from medmatch_dist.warning import UNKNOWN, CodedWarning, catalog, issue, recognized
from tests.codes import codes

FIXTURES = Path(__file__).parent / "fixtures"
DROPPED = ROWS_DROPPED(counts="3 of residents", lost_capacity=True, seats=1200.0)


def test_a_warning_is_its_text():
    text = str(DROPPED)
    assert type(text) is str and ": 3 of residents. " in text and " 1,200 " in text
    assert {text: 1}[DROPPED] == 1 and repr(DROPPED) == repr(text)
    assert json.loads(json.dumps(DROPPED)) == text


def test_a_value_is_never_read_as_a_template():
    assert "{seats} {0!r}" in ROWS_DROPPED(counts="{seats} {0!r}", lost_capacity=False)


def test_copies_keep_the_code():
    copies = [copy.copy(DROPPED), copy.deepcopy(DROPPED), *dict.fromkeys([DROPPED, DROPPED])]
    copies += [pickle.loads(pickle.dumps(DROPPED, protocol)) for protocol in range(6)]
    assert {(each, each.code) for each in copies} == {(str(DROPPED), "input-rows-dropped")}


def test_a_python_warning_has_the_code_and_the_callers_line():
    with pytest.warns(UserWarning, match=re.escape(f"{DROPPED} [input-rows-dropped]")) as caught:
        issue(DROPPED, stacklevel=1)
    assert caught[0].filename == __file__
    assert pickle.loads(pickle.dumps(caught[0].message)).code == "input-rows-dropped"


@pytest.fixture
def result():
    """A result with a warning of an analysis, and one whose words are those of no kind."""
    old = mm.load(FIXTURES / "shortage-format-1")
    name, record = next(iter(old.analyses.items()))
    own = [DROPPED.prefixed(name)]
    warnings = [CodedWarning("In <other> words.", "input-radians"), *own]
    analyses = {name: record | {"warnings": own}}
    tables = {key: old.tables[key] for key in ("parameters", *record["tables"])}
    return replace(old, warnings=warnings, analyses=analyses, tables=tables, versions={})


def codes_of(result):
    (record,) = result.analyses.values()
    return codes(result.warnings), codes(record["warnings"])


def test_codes_are_saved_beside_the_texts(result, tmp_path):
    save(result, locate(tmp_path))
    document = json.loads((tmp_path / "result.json").read_text())
    assert document["format_version"] == 1 and document["warnings"] == result.warnings
    assert document["warning_codes"] == ["input-radians", "input-rows-dropped"]
    assert codes_of(mm.load(tmp_path)) == codes_of(result)


@pytest.mark.parametrize("saved", [{}, {"warning_codes": ["input-radians"]}])
def test_a_folder_whose_codes_are_absent_or_out_of_step(result, saved, tmp_path):
    save(result, locate(tmp_path))
    document = json.loads((path := tmp_path / "result.json").read_text())
    del document["warning_codes"]
    path.write_text(json.dumps(document | saved))
    loaded = mm.load(tmp_path)
    assert loaded.warnings == result.warnings
    assert codes_of(loaded) == ([UNKNOWN, "input-rows-dropped"], ["input-rows-dropped"])


@pytest.mark.parametrize("model", ["match", "access", "shortage"])
def test_a_released_folder_keeps_its_warnings(model, tmp_path):
    folder = shutil.copytree(FIXTURES / f"{model}-format-1", tmp_path / "run")
    first = mm.load(folder)
    texts = json.loads((folder / "result.json").read_text())["warnings"]
    assert [w for w in first.warnings if w.code != "run-corrected-since"] == texts
    save(first, locate(folder))
    assert codes(mm.load(folder).warnings) == codes(first.warnings)


def test_masking_keeps_the_code(result):
    shown = suppressed(result, 11)
    assert "fewer than 11 of residents" in shown.warnings[1]
    assert codes_of(shown) == codes_of(result)


def test_a_notebook_shows_the_code(result):
    assert "In &lt;other&gt; words. [input-radians]" in result._repr_html_()


def test_plain_text_in_a_result_has_a_code_too(result):
    assert codes(replace(result, warnings=["Mine."]).warnings) == [UNKNOWN]


def test_no_warning_is_recognized_as_another():
    for kind in catalog():
        found = {
            recognized("fit: " + "".join("7" if part is None else part for part in form)).code
            for form in kind.forms()
        }
        words = [words for words, *_ in Formatter().parse(kind.message)]
        is_nearly_all_values = not kind.parts and len("".join(words).split()) < 6
        assert found == {UNKNOWN if is_nearly_all_values else kind.code}, kind.code


def test_changed_words_are_not_recognized():
    for text in DROPPED[:-1], f"{DROPPED} More.", f"No {DROPPED}", "":
        assert recognized(text).code == UNKNOWN
