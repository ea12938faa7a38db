"""The objects in a file of R's, as the rdata package parses them. None of their code is run."""

from dataclasses import replace
from typing import Any

import numpy as np

from medmatch_dist.data.readers.flaws import Decoder


class RObject:
    """An R object as rdata has parsed it. `decoder` is for any text that declares no encoding."""

    def __init__(self, parsed: Any, decoder: Decoder) -> None:
        self._parsed, self.decoder = parsed.referenced_object or parsed, decoder
        self.kind: str = self._parsed.info.type.name
        self._attributes: dict[str, Any] = {}
        link = self._parsed.attributes  # a linked list, in which each link has a name and a value
        while link is not None and link.info.type.name == "LIST":
            name = (link.tag.referenced_object or link.tag).value.value.decode("utf-8", "replace")
            self._attributes[name], link = link.value

    @property
    def is_plain(self) -> bool:
        """Whether it is a vector of logical values, integers, doubles or texts."""
        return self.kind in ("LGL", "INT", "REAL", "STR")

    def parts(self) -> "list[RObject]":
        return [RObject(part, self.decoder) for part in self._parsed.value]

    def attribute(self, name: str) -> "RObject | None":
        """Return an attribute, if the object has it and it is a plain vector."""
        found = RObject(self._attributes[name], self.decoder) if name in self._attributes else None
        return found if found and found.is_plain else None

    def get(self, name: str) -> list[Any]:
        """Return an attribute's values, or none if the object lacks it."""
        return list(found.values()) if (found := self.attribute(name)) else []

    def values(self) -> Any:
        """Return a vector's numbers, or its texts with None for each that is missing."""
        from rdata.parser import CharFlags

        if self.kind != "STR":
            return self._parsed.value
        # R reads text that is marked latin1 as Windows-1252.
        marks = {CharFlags.UTF8: "utf-8", CharFlags.LATIN1: "cp1252"}
        marked = int(CharFlags.UTF8 | CharFlags.LATIN1)
        return [
            None
            if text.value is None
            else self.decoder.text(text.value, marks.get(text.info.gp & marked))
            for text in self._parsed.value
        ]


def parse(content: bytes, encoding: str | None) -> RObject:
    """Return the one object in the unpacked `content` of an .rds file."""
    from rdata import parser

    constructors = {**parser.DEFAULT_ALTREP_MAP, b"deferred_string": _numbers_as_text}
    try:
        parsed = parser.parse_data(content, extension=".rds", altrep_constructor_dict=constructors)
    except NotImplementedError as error:
        if "RAW" not in str(error) or not content.startswith(b"X\n"):
            raise
        parsed = _parse_with_bytes(content, constructors)
    return RObject(parsed.object, Decoder(encoding or parsed.extra.encoding or "utf-8"))


def _numbers_as_text(state: Any) -> tuple[Any, Any]:
    """Expand what R saves for ``as.character(numbers)``. rdata fails if one of them is missing."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    numbers, options = state.value
    is_missing = np.isnan(np.ma.filled(numbers.value.astype(float), np.nan))
    known = replace(numbers, value=np.where(is_missing, 0, np.ma.getdata(numbers.value)))
    info, texts = DEFAULT_ALTREP_MAP[b"deferred_string"](replace(state, value=(known, options)))
    for row in np.flatnonzero(is_missing):
        texts[row].value = None
    return info, texts


def _parse_with_bytes(content: bytes, constructors: Any) -> Any:
    """Parse a file that has raw vectors, such as a database's blobs, which rdata cannot."""
    from rdata import parser
    from rdata.parser._parser import parse_r_object_info
    from rdata.parser._xdr import ParserXDR

    class WithBytes(ParserXDR):
        def parse_R_object(
            self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
        ) -> Any:
            start = self.file.tell()
            if (
                info_int is None
                and (flags := self.parse_int()) & 255 == parser.RObjectType.RAW.value
            ):
                info, value = parse_r_object_info(flags), self.parse_string(self.parse_int())
                attributes = self.parse_R_object(reference_list) if info.attributes else None
                return parser.RObject(info, value, attributes)
            self.file.seek(start)
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)

    body = memoryview(content)[2:]
    return WithBytes(body, expand_altrep=True, altrep_constructor_dict=constructors).parse_all()
