"""Run the tutorials, and rewrite their output and pictures. It needs chromium and pdflatex."""

import argparse
import tempfile
from pathlib import Path

from manual.tutorials import PAGES
from manual.tutorials.pages import run_page
from manual.tutorials.pictures import listed_pictures, save_picture


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m manual.tutorials", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PAGES)}. The default is all")
    names = parser.parse_args().names or list(PAGES)
    if unknown := set(names) - set(PAGES):
        parser.error(f"there is no page {', '.join(sorted(unknown))}")
    for name in names:
        page = PAGES[name]
        print(f"Running {page.name}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            text = run_page(page, Path(folder))
            for target, source in listed_pictures(text):
                save_picture(Path(folder, source), page.parent / target)
        page.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
