"""A page for each notebook, with the outputs that it was saved with. Nothing is run.

The usual converters add scripts from other hosts, which a reader without a network cannot load.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for file in [each for each in files if each.src_uri.endswith(".ipynb")]:
        name = Path(file.src_uri).name
        download = f'<p><a href="{name}" download>Download this notebook</a></p>'
        opening, *rest = _blocks(json.loads(file.content_string))
        page = "\n\n".join([opening, download, *rest])
        uri = file.src_uri.removesuffix(".ipynb") + ".md"
        files.append(File.generated(config, uri, content=page))
    return files


def _blocks(notebook: dict[str, Any]) -> Iterator[str]:
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        yield f"```python\n{source}\n```" if cell["cell_type"] == "code" else source
        yield from map(_output, cell.get("outputs", []))


def _output(output: dict[str, Any]) -> str:
    """Return an output in the richest of its formats that a page can show."""
    formats = output.get("data") or {"text/plain": output["text"]}
    data = {kind: "".join(lines).strip("\n") for kind, lines in formats.items()}
    if "image/png" in data:
        return f"![The figure that the code above draws](data:image/png;base64,{data['image/png']})"
    if "text/markdown" in data:
        return data["text/markdown"]
    if "text/html" in data:  # the theme styles only the tables that have no style of their own
        html = re.sub(r"<style.*?</style>", "", data["text/html"], flags=re.DOTALL)
        return f'<div class="output">{re.sub("<table[^>]*>", "<table>", html)}</div>'
    return f"```text\n{data['text/plain']}\n```"
