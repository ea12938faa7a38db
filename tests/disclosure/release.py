"""What a released folder, and the printout that came with it, show."""

import html
import re

import numpy as np
import pandas as pd

from tests.disclosure.ledger import is_small

_START = r"(?<![\w.,-])(?<!fewer than )(?<!Fewer than )"
_PEOPLE = "residents?|patients?|respondents?|people|(?:physician|person)-years?|rows?"
_POWER = re.compile(r"\d(\.\d+)?e-\d+")  # rounding error, whose exponent is no count
_NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*(?:\.\d+)?(?![\w.])")


def numbers_of(table):
    return [column for column in table if pd.api.types.is_numeric_dtype(table[column])]


def shown_cells(whole, released):
    """Flag the numbers of a table that its released copy has. Rows may have been left out."""
    columns = numbers_of(whole)
    true = whole[columns].to_numpy(float)
    given = released.reindex(columns=columns).apply(pd.to_numeric, errors="coerce").to_numpy(float)
    texts = [column for column in released if column in whole and column not in columns]
    shown, at = np.zeros(true.shape, dtype=bool), 0

    def agrees(row, other):
        return (np.isclose(true[row], given[other], rtol=1e-9) | np.isnan(given[other])).all()

    if len(released) == len(whole):
        shown = ~np.isnan(given)
        assert (np.isclose(true, given, rtol=1e-9) | ~shown).all(), "A released figure is altered."
        return pd.DataFrame(shown, columns=columns)
    labels = whole[texts].astype(str).to_numpy(), released[texts].to_numpy()
    for other in range(len(released)):
        while at < len(whole) and not (
            agrees(at, other) and (labels[0][at] == labels[1][other]).all()
        ):
            at += 1
        assert at < len(whole), "A released row is not in the unsuppressed table."
        shown[at], at = ~np.isnan(given[other]), at + 1
    return pd.DataFrame(shown, columns=columns)


def prose_of(folder):
    """The sentences of the report and of the tables' notes."""
    page = (folder / "report.html").read_text("utf-8")
    parts = re.findall(r"<(p|li|figcaption)\b[^>]*>(.*?)</\1>", page, re.S)
    texts = [html.unescape(re.sub("<[^>]+>", "", text)) for _, text in parts]
    for file in sorted((folder / "tables").glob("*.md")):
        texts += [line for line in file.read_text("utf-8").splitlines() if line[:1] != "|"]
    for file in sorted((folder / "tables").glob("*.tex")):
        texts += [line for line in file.read_text("utf-8").splitlines() if "&" not in line]
    return "\n".join(dict.fromkeys(" ".join(text.split()) for text in texts))


def says(prose, pattern, value):
    """Whether the text has this pattern, with a number for ``#`` that rounds from the value."""
    found = re.findall(pattern.replace("#", rf"{_START}(-?\d[\d,]*(?:\.\d+)?)"), prose)
    return any(_rounds_to(np.array([value]), text) for text in found)


def _rounds_to(values, text):
    half = 0.5 * 10.0 ** -len(text.partition(".")[2])
    return (np.abs(values - float(text.replace(",", ""))) <= half * (1 + 1e-9)).any()


class Release:
    """Which figures of the unsuppressed `tables` a reader has.

    Args:
        released: Each released table, with its cells as text.
        prose: The sentences that came with them.
        copies: For each other file that lays tables out, the text of its cells and the names of
            the tables that it may hold.
    """

    def __init__(self, tables, released, prose="", copies=None):
        self.tables, self.prose, self._copies = tables, prose, copies or {}
        assert set(released) <= set(tables), "A released table is not in the result."
        self.shown = {
            name: shown_cells(table, released.get(name, pd.DataFrame()))
            for name, table in tables.items()
        }
        self._flags = {name: flags.to_dict("list") for name, flags in self.shown.items()}

    @classmethod
    def of_folder(cls, tables, folder, printout=""):
        released = {
            file.stem: pd.read_csv(file, dtype=str, keep_default_na=False)
            for file in (folder / "tables").glob("*.csv")
            if file.read_text("utf-8").strip()
        }
        page = (folder / "report.html").read_text("utf-8")
        cells = re.findall(r'<td class="number">(.*?)</td>', page)
        lines = printout.splitlines()
        copies = {
            "report.html": (" ".join(cells), list(tables)),
            "the printout": (
                " ".join(line for line in lines if "  " in line.strip()),
                list(tables),
            ),
        }
        for suffix, mark in ("md", "|"), ("tex", "&"):
            for file in (folder / "tables").glob(f"*.{suffix}"):
                rows = [line for line in file.read_text("utf-8").splitlines() if mark in line]
                cells = [cell for row in rows for cell in row.removesuffix(r"\\").split(mark)]
                text = " ".join(cell for cell in cells if not re.search("[A-Za-z]", cell))
                copies[f"tables/{file.name}"] = text.replace("$-$", "-"), [file.stem]
        prose = "\n".join([prose_of(folder), *(line for line in lines if "  " not in line.strip())])
        return cls(tables, released, prose, copies)

    def shows(self, place):
        return all(self._flags[place.table][column][place.row] for column in place.columns)

    def has(self, figure):
        if figure.pattern:
            return says(self.prose, figure.pattern, figure.value)
        return figure.is_public or self.shows(figure.place)

    def hidden(self, name):
        """Flag the numbers of a table that are not released."""
        shown = self.shown[name]
        return self.tables[name][list(shown)].notna().reset_index(drop=True) & ~shown

    def small_counts_in_prose(self):
        pattern = rf"{_START}(\d+) (?:of [\d,]+ )?(?:{_PEOPLE}|of the physicians)\b"
        return [
            line
            for line in self.prose.splitlines()
            if any(is_small(int(count)) for count in re.findall(pattern, line))
        ]

    def stray_numbers(self):
        """Yield (file, number) where a file has a number that only a hidden cell can explain."""
        values = {}
        for name, shown in self.shown.items():
            true = self.tables[name][list(shown)].to_numpy(float)
            words = " ".join(map(str, self.tables[name].drop(columns=list(shown)).to_numpy().flat))
            in_labels = [float(text) for text in re.findall(r"\d+(?:\.\d+)?", words)]
            flags = shown.to_numpy(bool)
            values[name] = np.append(true[flags], in_labels), true[~flags]
        for file, (text, names) in self._copies.items():
            seen, hidden = (np.abs(np.concatenate([values[n][k] for n in names])) for k in (0, 1))
            hidden = hidden[np.isfinite(hidden)]
            for number in sorted(
                {found.strip("-,") for found in _NUMBER.findall(_POWER.sub("", text))}
            ):
                if _rounds_to(hidden, number) and not _rounds_to(seen, number):
                    yield file, number
