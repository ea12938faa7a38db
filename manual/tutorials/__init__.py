"""Running the tutorials and the README's example, so that what they show is real output.

`python -m manual.tutorials` rewrites the output and the pictures. tests/system/test_tutorials.py
runs the same code, and fails if a page shows anything else.
"""

from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = {
    "match": ROOT / "docs/tutorials/match.md",
    "access": ROOT / "docs/tutorials/access.md",
    "shortage": ROOT / "docs/tutorials/shortage.md",
    "manuscript": ROOT / "docs/tutorials/manuscript.ipynb",
    "readme": ROOT / "README.md",
}
