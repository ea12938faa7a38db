"""Running a synthetic job as a user would, and auditing the folder that she would release."""

import contextlib
import io
import json
import shutil
import zlib
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from unittest import mock

import numpy as np

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from tests.disclosure import access_figures, access_jobs, match_figures, match_jobs, shortage
from tests.disclosure.ledger import MIN_CELL, Ledger
from tests.disclosure.release import Release, prose_of, says

# For each family of jobs, the function that draws one, and the one that reads its result.
FAMILIES = {
    "shortage": (shortage.draw, shortage.read),
    "access": (access_jobs.from_counts, access_figures.read),
    "claims": (access_jobs.from_claims, access_figures.read),
    "moments": (match_jobs.by_moments, match_figures.read),
    "priority": (match_jobs.by_priority, match_figures.read),
}


class Audited(NamedTuple):
    """`unread` lists the tables that the audit does not know, and sentences that it cannot find."""

    job: dict
    ledger: Ledger
    release: Release
    unread: list[str]


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value)


def write_job(draft, folder):
    for name, table in draft.tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    file = folder / "job.toml"
    file.write_text("".join(f"{k} = {_toml(v)}\n" for k, v in draft.job.items()), "utf-8")
    return file


def drafted(family, seed, clean=False):
    """Seed 0 has every analysis. A `clean` job has no small cell."""
    draw, _ = FAMILIES[family]
    return draw(np.random.default_rng([zlib.crc32(family.encode()), seed]), seed, clean)


def released(family, seed, clean=False, folder=None):
    """Run one job and release it: from Python for an odd seed, and else by the command.

    Figures are not drawn.
    """
    draft, (_, read) = drafted(family, seed, clean), FAMILIES[family]
    with contextlib.ExitStack() as stack:
        folder = Path(folder or stack.enter_context(TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        stack.enter_context(mock.patch("medmatch_dist.report.figures.render_figure", _no_figure))
        file, run, out = write_job(draft, folder), folder / "run", folder / "release"
        shutil.rmtree(out, ignore_errors=True)  # an earlier release would leave its tables
        result, printout = mm.run(file, run, serial=True, overwrite=True), io.StringIO()
        if seed % 2:
            mm.write_report(result, out, min_cell=MIN_CELL)
        else:
            with contextlib.redirect_stdout(printout), contextlib.redirect_stderr(printout):
                status = main(["report", str(run), "--out", str(out), "--min-cell", str(MIN_CELL)])
            assert status == 0, printout.getvalue()
        assert {path.name for path in out.iterdir()} <= {"report.html", "tables", "figures"}
        ledger, prose = read(draft, result, file), prose_of(run)
        sentences = (figure for figure in ledger.figures if figure.pattern)
        lost = [f.pattern for f in sentences if not says(prose, f.pattern, f.value)]
        release = Release.of_folder(result.tables, out, printout.getvalue())
        return Audited(draft.job, ledger, release, [*ledger.unread, *lost])


def _no_figure(*_):
    return b""
