"""The pictures of the tutorials and of the README.

A picture's title names the file that it is made from, which the page's own code has written:

    ![What it shows](figures/match-moments.png "runs/first/figures/moments.png")

That file is a figure, a LaTeX document or a report.
"""

import html
import io
import re
import subprocess
from pathlib import Path

import pypdfium2  # type: ignore[import-untyped]
from PIL import Image, ImageOps

_PICTURE = re.compile(r'!\[[^]]*]\((\S+) \\?"([^"\\]+)\\?"\)')  # a notebook escapes the quotes
_FIGURE_SCALE = 0.4  # figures are drawn for print
_PANEL_WIDTH, _PANEL_HEIGHT, _GAP = 720, 600, 16
_SECOND_PANEL = "<h2>What residents value"


def listed_pictures(text: str) -> list[tuple[str, str]]:
    """Return the path of each picture in a page, with the path of the file that it shows."""
    return _PICTURE.findall(text)


def save_picture(source: Path, target: Path) -> None:
    """Save a small PNG that shows `source`."""
    picture = {".png": _figure, ".tex": _document, ".html": _report}[source.suffix](source)
    picture.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)


def _figure(path: Path) -> Image.Image:
    return ImageOps.scale(Image.open(io.BytesIO(path.read_bytes())), _FIGURE_SCALE)


def _document(path: Path) -> Image.Image:
    """Compile a LaTeX document, and return its page without the margins."""
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", path.name]
    for _ in range(2):  # a longtable settles its widths on the second pass
        subprocess.run(command, cwd=path.parent, check=True, stdout=subprocess.DEVNULL)
    document = pypdfium2.PdfDocument(path.with_suffix(".pdf").read_bytes())
    if len(document) > 1:
        raise ValueError(f"{path.name} has {len(document)} pages, and only one can be shown.")
    page = document[0].render(scale=1.6).to_pil().convert("RGB")
    return ImageOps.expand(page.crop(ImageOps.invert(page).getbbox()), _GAP, "white")


def _report(path: Path) -> Image.Image:
    """Show two parts of a match model's report side by side: its top, and residents' values."""
    page = path.read_text("utf-8")
    parts = page, page[: page.index("<h1")] + page[page.index(_SECOND_PANEL) :]
    style = f"width:{_PANEL_WIDTH}px;height:{_PANEL_HEIGHT}px;border:0;background:white"
    frames = "".join(f'<iframe style="{style}" srcdoc="{html.escape(p)}"></iframe>' for p in parts)
    body = f"margin:{_GAP}px;display:flex;gap:{_GAP}px;background:#d0d7de"
    framed, shot = path.with_name("framed.html"), path.with_name("screenshot.png")
    framed.write_text(f'<meta charset="utf-8"><body style="{body}">{frames}', "utf-8")
    width, height = 2 * _PANEL_WIDTH + 3 * _GAP, _PANEL_HEIGHT + 2 * _GAP
    command = [
        *("chromium", "--headless", "--no-sandbox", "--disable-gpu", "--hide-scrollbars"),
        *("--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"),
        f"--user-data-dir={path.with_name('profile')}",
        f"--window-size={width},{2 * height}",  # the window's own frame takes some of the height
        f"--screenshot={shot}",
        framed.as_uri(),
    ]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
    with Image.open(shot) as window:
        return window.crop((0, 0, width, height))
