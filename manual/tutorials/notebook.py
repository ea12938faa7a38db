"""Running a notebook in a Jupyter kernel.

A Markdown cell may hold a `<!-- check ... -->`, as a page may. It runs after the cells above it.
"""

import re
import tempfile
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

_CHECK = re.compile(r"<!-- check\n(.*?)-->", re.DOTALL)


def run_notebook(text: str, folder: Path) -> str:
    """Run a notebook's cells in `folder`, and return it with their outputs."""
    notebook = nbformat.reads(text, as_version=4)
    cells, metadata = notebook.cells, dict(notebook.metadata)
    notebook.cells = []
    for cell in cells:
        checks = _CHECK.findall(cell.source) if cell.cell_type == "markdown" else []
        notebook.cells += [cell, *map(nbformat.v4.new_code_cell, checks)]

    # The kernel is this Python, whatever others are installed, and it opens no network port.
    with tempfile.TemporaryDirectory() as sockets:
        manager = AsyncKernelManager(
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
            transport="ipc",
            ip=f"{sockets}/kernel",
        )
        client = NotebookClient(notebook, manager, record_timing=False, coalesce_streams=True)
        client.execute(cwd=str(folder), cleanup_kc=True)

    # The kernel has counted the checks as cells, and has added its version to the metadata.
    for count, cell in enumerate((cell for cell in cells if cell.cell_type == "code"), 1):
        for item in cell, *cell.outputs:
            if "execution_count" in item:
                item.execution_count = count
    notebook.cells, notebook.metadata = cells, metadata
    return nbformat.writes(notebook) + "\n"
