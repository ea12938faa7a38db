"""The pages of the manual, and the code in them."""

import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def block(page, language):
    return re.search(f"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)[1]
