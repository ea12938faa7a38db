"""Decompressing a file's bytes, and decoding them as text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import IO, Any

import pyarrow as pa

from medmatch_dist.data.files import setting
from medmatch_dist.data.table import sizes
from medmatch_dist.errors import InputError, listing

GAP = "\ufffd"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_COMPRESSED_SUFFIXES = {".gz", ".gzip", ".bz2", ".xz", ".zip", ".zst"}
# In a zip archive: folders, and what macOS and Windows add to them.
_NO_TABLE = re.compile(r"/$|^__MACOSX|(^|/)(\._[^/]*|\.DS_Store|Thumbs\.db|desktop\.ini)$")
_UNPACKED_COPIES = 4  # the memory that reading a table takes, over its unpacked size
_UNPACK_ERRORS = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# Signs that text in another code page has been misread as Windows-1252: a run of accented letters,
# or a symbol or an accented capital in the middle of a word.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|[a-z][\xc0-\xde\u0160\u017d]|[\xc2\xc3][\x80-\xbf]"
    r"|[A-Za-z][^\x00-\x7f\xa0\xb4\xc0-\u017f\u2013\u2014\u2019\u2026][a-z]"
)


def decode(content: bytes, source: str, encoding: str | None = None) -> tuple[str, bool]:
    """Return the text, and whether Windows-1252 had to be guessed as its encoding.

    A byte-order mark decides the encoding. Failing that `encoding` does, and then the bytes.
    """
    marked = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None
    )
    chosen = marked or encoding or _guess_encoding(content)
    try:
        return content.decode(chosen).lstrip("\ufeff").rstrip("\x1a"), False
    except LookupError:
        raise InputError(f"{source}: {encoding!r} is no encoding. Give one like cp1250.") from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
    text = content.decode("cp1252", "replace")
    if marked or encoding or "\ufffd" in text or _NOT_WESTERN.search(text):
        remedy = setting("encoding", '"cp1250"')
        raise InputError(
            f"{source}, line {line}: not {chosen.upper()} text. Save the file as UTF-8 or, for a "
            f"table, {remedy} with its own code page."
        )
    return text.rstrip("\x1a"), True


def as_utf8(content: bytes, source: str, encoding: str | None) -> tuple[bytes, bool]:
    """Do as `decode` does, but return the text in UTF-8. Plain ASCII is not copied."""
    if encoding is None and content.isascii() and _guess_encoding(content) == "utf-8":
        return content.rstrip(b"\x1a"), False
    text, is_guess = decode(content, source, encoding)
    return text.encode(), is_guess


def with_gaps(content: bytes, encoding: str | None) -> bytes | None:
    """Return text that `decode` refuses in UTF-8, with `GAP` for what its encoding lacks.

    Returns None if the cells could not then be told apart, as in UTF-16.
    """
    try:
        text = content.decode(encoding or "utf-8", "replace")
    except (LookupError, UnicodeError):
        return None
    return None if b"\0" in content else text.lstrip("\ufeff").rstrip("\x1a").encode()


def _guess_encoding(content: bytes) -> str:
    """Tell UTF-16 from UTF-8. In UTF-16, one of the two bytes of a Latin letter is zero."""
    even, odd = content[:400:2], content[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else "utf-8"


def unpack(content: bytes, name: str, source: str) -> tuple[bytes, str]:
    """Return a file's content, decompressed if need be, and the suffix of its format."""
    path = PurePosixPath(name.lower())
    suffix = path.with_suffix("").suffix if path.suffix in _COMPRESSED_SUFFIXES else path.suffix
    try:
        stream: Any
        if path.suffix == ".zip":
            stream, suffix = _only_file(zipfile.ZipFile(io.BytesIO(content)), source)
        elif content.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=io.BytesIO(content))
        elif content.startswith(b"BZh") and content[4:10] == b"1AY&SY":
            stream = bz2.BZ2File(io.BytesIO(content))
        elif content.startswith(b"\xfd7zXZ"):
            stream = lzma.LZMAFile(io.BytesIO(content))  # noqa: SIM115
        elif content.startswith(b"\x28\xb5\x2f\xfd"):
            stream = pa.CompressedInputStream(pa.BufferReader(content), "zstd")
        else:
            return content, suffix
        plain = io.BytesIO()
        while chunk := stream.read(2**24):
            plain.write(chunk)
            sizes.check_bytes(plain.tell(), source)
            sizes.check_memory(_UNPACKED_COPIES * plain.tell(), source)
    except _UNPACK_ERRORS as error:
        raise InputError(f"{source} cannot be unpacked ({error}). Copy it again.") from None
    return plain.getvalue(), suffix


def _only_file(archive: zipfile.ZipFile, source: str) -> tuple[IO[bytes], str]:
    """Open the one file in a zip archive, and return it with its suffix."""
    names = [name for name in archive.namelist() if not _NO_TABLE.search(name)]
    if len(names) != 1:
        raise InputError(f"{source} holds {len(names)} files ({listing(names)}). Unpack it.")
    sizes.check_bytes(archive.getinfo(names[0]).file_size, source)
    return archive.open(names[0]), PurePosixPath(names[0].lower()).suffix
