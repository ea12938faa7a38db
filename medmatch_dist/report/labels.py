"""Readable labels for the names of parameters, terms and columns.

A label is built from the inside out. The user's label for the column ``beds`` therefore also serves
``log(beds)``, every interaction with it, and the spread of its random coefficient.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pandas as pd

from medmatch_dist.result import Result
from medmatch_dist.workflow.term_names import factors, plain_levels, split_outside_brackets

NAME_COLUMNS = "name", "moment", "relative_to"  # those that hold names such as utility:salary
TERM_COLUMNS = "term", "outcome", "trait", "variable", "proxy"  # and such as salary
_ID_COLUMNS = "market", "last_market", "program", "location", "physician"
# These columns hold medmatch's own words. Any other text is the user's, and keeps its spelling.
_WORD_COLUMNS = (
    *("side", "sample", "table", "equilibrium", "statistic", "category", "figures", "stage"),
    *("model", "part", "effect", "full_access", "elasticity", "unit", "does_not_wait", "test"),
    *("average", "measure"),
)
_SPELT_OUT = {
    "std error": "std. error",
    "p value": "p-value",
    "r squared": "R-squared",
    "sd": "std. dev.",
    "std": "std. dev.",
    "df": "degrees of freedom",
    "maddala nelson": "Maddala\u2013Nelson",
    **{short: short.upper() for short in ("rms", "rmse", "mspe", "2sls", "3sls")},
}
_SHORT_WORD = re.compile(rf"\b({'|'.join(_SPELT_OUT)})\b")


class Part(NamedTuple):
    """How the parameters of one part of a model, such as ``utility:``, are shown.

    Attributes:
        panel: The heading that they stand under.
        side: What goes before a label in a table that has no panels.
        pattern: The label, with the term's own label in place of the braces.
    """

    panel: str
    side: str
    pattern: str = "{}"


_PREFERENCES, _ERRORS = "Residents' preferences over programs", "Errors of demand and supply"
_INDICATORS = Part("Shortage indicators", "Indicators")
# The panels of a table come in this order.
_PARTS = {
    "match": {
        "utility": Part(_PREFERENCES, ""),
        "taste_sd": Part(_PREFERENCES, "", "Std. dev. of the taste for {}"),
        "program_sd": Part(_PREFERENCES, ""),
        "outside": Part("Outside option", "Outside option"),
        "human_capital": Part("Human capital", "Human capital"),
        "human_capital_sd": Part("Human capital", "Human capital", "Unobserved std. dev., {}"),
        "sorting": Part("Sorting", "Sorting"),
        "within": Part("Variation within programs", "Within programs"),
        "peer": Part("Peers", "Peers"),
        "mean": Part("Mean", "Mean"),
        "log_sd": Part("Log standard deviation", "Log std. dev."),
    },
    "access": {
        "patient": Part("Patients' preferences", "Patients"),
        "physician": Part("Physicians' preferences", "Physicians"),
        "taste": Part("Taste for revenue", "Taste for revenue"),
    },
    "shortage": {
        "demand": Part("Demand", "Demand"),
        "supply": Part("Supply", "Supply"),
        "sd": Part(_ERRORS, "", "Std. dev. of the error of {}"),
        "correlation": Part(_ERRORS, ""),
        "indicator": _INDICATORS,
        "weight": _INDICATORS._replace(pattern="Weight of {}"),
    },
}
_WHOLE_NAMES = {
    "taste_sd:idiosyncratic": "Std. dev. of idiosyncratic tastes",
    "program_sd:unobserved": "Std. dev. of programs' unobserved quality",
    "correlation:demand_supply": "Correlation of the errors of demand and supply",
}
_OF_INDICATOR = re.compile(
    r"(indicator:Intercept|indicator:slope|sd:indicator|correlation:)((?:\[.*\])?)"
)
_INDICATOR_STEMS = {
    "indicator:Intercept": "Constant",
    "indicator:slope": "Slope",
    "sd:indicator": "Std. dev. of the error",
    "correlation:": "Correlation of the errors",
}
_FUNCTIONS = {
    "log": "log {}",
    "log1p": "log(1 + {})",
    "sqrt": "square root of {}",
    "abs": "|{}|",
    "I": "{}",
    "control": "control function for {}",
    "mean_over_years": "{}, averaged over the program's years",
    "program_mean": "programs' mean of {}",
    "resident_mean": "residents' mean of {}",
}
_LEVEL = re.compile(r"([^\[]+)\[(.*)\]", re.DOTALL)
_CALL = re.compile(r"(\w+)\((.*)\)", re.DOTALL)
_POWER = re.compile(r"(.+?) ?(?:\*\*|\^) ?([23])")
_LEAD = re.compile(r"(peers'|panel's|Program's|Resident's|seats in|residents in) (.+)")
_WORD = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`|(?<![\w.])([^\W\d][\w.]*)""")
_OPERATORS = {" ** ": "^", " * ": " \u00d7 ", "==": "=", "!=": "\u2260", ">=": "\u2265"}
_OPERATORS |= {"<=": "\u2264", " - ": " \u2212 "}


class Labels:
    """The labels of one run: the user's own where there is one, and otherwise a default.

    Attributes:
        asked: Every name that has been looked up, and so every name that the user could label.
    """

    def __init__(self, result: Result, own: Mapping[str, str]) -> None:
        self._own = {plain_levels(name): label for name, label in own.items()}
        self._spec = result.job.get("spec", {})
        self._parameters = list(result.tables.get("parameters", pd.DataFrame()).get("name", ()))
        self._inputs = set(re.findall(r"\w+", " ".join(map(str, self._spec.values()))))
        self._parts = dict(_PARTS.get(result.model, {}))
        self.asked: set[str] = set()
        if result.model == "access" and "payment_choice" in result.tables:
            for name in result.tables["payment_choice"]["name"]:
                model = name.partition(":")[0]
                label = self.own(model) or model
                self._parts.setdefault(model, Part(f"Choice of {label}", label))

    @property
    def panels(self) -> list[str]:
        return list(dict.fromkeys(part.panel for part in self._parts.values()))

    def own(self, name: str) -> str | None:
        """Return the user's label for exactly this name, if there is one."""
        self.asked.add(name)
        return self._own.get(plain_levels(name))

    def part(self, name: str) -> Part | None:
        """Return the part of the model that a parameter's or a moment's name starts with."""
        part, colon, _ = name.partition(":")
        if "indicator" in self._parts and _OF_INDICATOR.fullmatch(name):
            return _INDICATORS
        return self._parts.get(part) if colon else None

    def of_names(self, names: Iterable[str], has_panels: bool = False) -> dict[str, str]:
        """Label the parameters or moments of one table, each with its side unless that is clear."""
        parts = {name: self.part(name) for name in names}
        needs_side = not has_panels and len({p.panel for p in parts.values() if p}) > 1
        labels = {}
        for name, part in parts.items():
            side = f"{part.side}: " if needs_side and part and part.side else ""
            labels[name] = side + self.name(name)
        return _distinct(labels, parts if has_panels else {})

    def of_cells(self, table: pd.DataFrame, column: str, has_panels: bool = False) -> list[str]:
        """Label each cell of a column of text."""
        values = ["" if pd.isna(value) else str(value) for value in table[column].tolist()]
        if column == "level" and "variable" in table:
            levels = zip(table["variable"], values, strict=True)
            return [self.own(f"{variable}[{level}]") or level for variable, level in levels]
        labels = self.of_column(column, values, has_panels)
        return [labels[value] for value in values]

    def of_column(
        self, column: str, values: Iterable[str], has_panels: bool = False
    ) -> dict[str, str]:
        """Label the distinct values of a column of text."""
        values = dict.fromkeys(values)
        if column in NAME_COLUMNS:
            return self.of_names(values, has_panels)
        if column in TERM_COLUMNS:
            return _distinct({term: self.term(term) for term in values}, {})
        if column in _ID_COLUMNS:
            return {value: value for value in values}
        if column == "equilibrium" and "baseline" in values:  # a policy's general and partial
            return {v: self.heading(v) + " equilibrium" * (v != "baseline") for v in values}
        if column in _WORD_COLUMNS:
            return {value: self.heading(value) for value in values}
        is_named = column == "group"  # such as "all" or "area rural", which starts with a column
        return {
            value: self.own(value) or (self._group(value) if is_named else value)
            for value in values
        }

    def _group(self, text: str) -> str:
        """Label a group such as "area rural, year 2013". A bare level keeps its spelling."""
        pieces = [piece.partition(" ") for piece in text.split(", ")]
        if not all(
            column.isidentifier() and column.islower() and level for column, _, level in pieces
        ):
            return "All" if text == "all" else text
        labels = (
            self.own(f"{column}[{level}]") or f"{self.phrase(column)} {level}"
            for column, _, level in pieces
        )
        return self._capitalised(", ".join(labels))

    def heading(self, name: str) -> str:
        """Label a column of a result's table.

        The user's label for an input column does not apply: her ``rank`` is not the table's.
        """
        if name in ("name", "term"):
            return ""
        if part := self.part(name):
            return ": ".join(filter(None, [part.side, self.name(name)]))
        if name not in self._inputs and (label := self.own(name)):
            return label
        return capitalised(_SHORT_WORD.sub(lambda w: _SPELT_OUT[w[0]], name.replace("_", " ")))

    def in_sentence(self, name: str) -> str:
        """Label a parameter or a term as it would stand inside a sentence."""
        if name.startswith("utility:") or not self.part(name):
            return self.own(name) or self.phrase(name.removeprefix("utility:"))
        return f"\u201c{self.heading(name)}\u201d"

    def in_text(self, text: str) -> str:
        """Label the parameters and terms that a note names. A plain word may be just a word."""
        terms = [name.partition(":")[2] for name in self._parameters]
        names = {*self._parameters, *terms, *(each for term in terms for each in factors(term))}
        names = {name for name in names if re.search(r"[_:(\[]", name) and name in text}
        if not names:
            return text
        longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        return re.sub(
            rf"(?<![\w:(])({longest_first})(?![\w\[(])",
            lambda found: self.in_sentence(found[0]),
            text,
        )

    def name(self, name: str) -> str:
        """Label a parameter or a moment, without its side."""
        if (part := self.part(name)) is None:
            return self.term(name)
        if label := self.own(name) or _WHOLE_NAMES.get(name):
            return label
        if part is _INDICATORS and (found := _OF_INDICATOR.fullmatch(name)):
            indicators = " and ".join(map(self.phrase, re.findall(r"\[(.*?)\]", found[2])))
            return ", ".join(filter(None, [_INDICATOR_STEMS[found[1]], indicators]))
        term = name.partition(":")[2]
        if name.startswith("human_capital_sd:"):
            term = f"{self._spec.get('human_capital_sd_by')}[{term}]"
        if part.pattern != "{}":
            return part.pattern.format(self.phrase(term))
        label, unit = self.term(term), self._spec.get("salary_unit", 1)
        is_salary = name == f"utility:{self._spec.get('salary')}"
        return (
            f"{label} (${unit:,.10g})" if is_salary and unit != 1 and not self.own(term) else label
        )

    def term(self, term: str) -> str:
        """Label a term, with a capital letter unless the user has chosen otherwise."""
        return self._capitalised(self.phrase(term))

    def _capitalised(self, text: str) -> str:
        return text if text.startswith(tuple(self._own.values())) else capitalised(text)

    def phrase(self, term: str) -> str:
        """Label a term as it would stand inside a sentence."""
        if label := self.own(term):
            return label
        if lead := _LEAD.fullmatch(term):
            same = _CALL.fullmatch(lead[2])
            if same and same[1] == "same" and lead[1].endswith(" in"):
                program, _, resident = same[2].partition(", ")
                if lead[1] == "seats in":
                    return f"seats in the program's {self.phrase(program)}"
                return f"residents of that {self.phrase(resident)}"
            return f"{lead[1]} {self.phrase(lead[2])}"
        pieces = [f for piece in split_outside_brackets(term, " x ") for f in factors(piece)]
        if len(pieces) > 1:
            return " \u00d7 ".join(map(self.phrase, pieces))
        return self._factor(term)

    def _factor(self, text: str) -> str:
        if text == "Intercept":
            return "constant"
        if re.fullmatch(r"\(\w+\)", text):  # such as (seats), which is no column of the user's
            return text[1:-1]
        if (level := _LEVEL.fullmatch(plain_levels(text))) and _is_one_piece(level[1]):
            return f"{self.phrase(level[1])} = {level[2]}"
        if (call := _CALL.fullmatch(text)) and _is_one_piece(text):
            function, arguments = call[1], split_outside_brackets(call[2], ", ")
            if function == "distance":
                return "distance (km)"
            if function == "same" and len(arguments) == 2:
                first, second = map(self.phrase, arguments)
                return f"same {first}" if first == second else f"{first} same as {second}"
            inner = self.phrase(call[2])
            is_sum = function in ("log", "sqrt") and re.search(r" [-+*/<>=!]+ ", call[2])
            return _FUNCTIONS.get(function, function + "({})").format(
                f"({inner})" if is_sum else inner
            )
        if (power := _POWER.fullmatch(text)) and _is_one_piece(power[1]):
            return f"{self.phrase(power[1])} {'squared' if power[2] == '2' else 'cubed'}"
        for operator, symbol in _OPERATORS.items():
            text = text.replace(operator, symbol)
        return _WORD.sub(self._word, text)

    def _word(self, found: re.Match[str]) -> str:
        """Label one column of an expression. Quoted text is a level, and stays as it is."""
        if (column := found[1] or found[2]) is None:
            return found[0][1:-1]
        owner, dot, rest = column.partition(".")
        if label := self.own(column):
            return label
        if dot and owner in ("program", "resident", "patient", "physician"):
            return f"{owner}'s {self.phrase(rest)}"
        return column.replace("_", " ")


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _is_one_piece(text: str) -> bool:
    """Whether the text is one column or one call, and not a sum or another expression."""
    return len(split_outside_brackets(text, " ")) == 1 or not re.search(r"[-+*/<>=()]", text)


def _distinct(labels: dict[str, str], parts: Mapping[str, Part | None]) -> dict[str, str]:
    """Add the name to any label that two rows of one panel would share."""
    keys = {
        name: (label, (part := parts.get(name)) and part.panel) for name, label in labels.items()
    }
    counts = Counter(keys.values())
    return {n: f"{label} [{n}]" if counts[keys[n]] > 1 else label for n, label in labels.items()}
