"""Benchmarks are too slow to run here, but a move or a rename must not break their imports."""

import importlib
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"
NAMES = sorted(
    f"{path.parent.name}.{path.stem}"
    for path in FOLDER.glob("*/*.py")
    if "def main" in path.read_text("utf-8")
)
BASELINES = ("dfols", "matching", "optimagic", "tranquilo")  # installed only by make bench


@pytest.mark.parametrize("name", NAMES)
def test_a_benchmark_can_be_imported(name):
    try:
        assert callable(importlib.import_module(f"benchmarks.{name}").main)
    except ModuleNotFoundError as error:
        if error.name not in BASELINES:
            raise
        pytest.skip(f"{error.name} is not installed")
