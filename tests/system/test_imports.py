"""Each part of the package is imported only when it is needed, so that commands start quickly."""

import subprocess
import sys

FIRST_USE = """
import sys
for model in "match", "access", "shortage":
    # Forget the package, so that each model is the first to be used.
    for name in [name for name in sys.modules if name.startswith("medmatch_dist")]:
        del sys.modules[name]
    import medmatch_dist as mm
    print(getattr(mm, model).Spec.__module__)
"""


def test_each_model_loads_on_first_use():
    printed = subprocess.check_output([sys.executable, "-c", FIRST_USE], text=True)
    assert printed.split() == [f"medmatch_dist.{m}.spec" for m in ("match", "access", "shortage")]


def test_only_what_a_command_needs_is_imported(job):
    script = f"""
import sys
from medmatch_dist.cli.main import main
assert "numpy" not in sys.modules
assert main(["run", {str(job)!r}, "--out", {str(job.parent / "out")!r}, "--serial"]) == 0
assert not {{"ray", "medmatch_dist.access", "medmatch_dist.shortage"}} & sys.modules.keys()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
