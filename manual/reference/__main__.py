"""Write the generated pages of docs/reference and docs/warnings."""

from manual.reference import FOLDER, pages

for name, text in pages().items():
    (FOLDER / name).write_text(text, "utf-8", newline="\n")
