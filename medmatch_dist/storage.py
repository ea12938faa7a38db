"""Files on a disk or in an object store, behind one small interface."""

import errno
import os
import posixpath
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO, Literal
from urllib.parse import quote

from medmatch_dist import windows
from medmatch_dist.errors import InputError, RunError

_URI = re.compile(r"\s*([a-z][a-z0-9+]+)://", re.IGNORECASE)
_COLLAPSED_URI = re.compile(r"(s3|gs|gcs|abfss?|hdfs):[/\\]")  # what pathlib makes of a URI
_OPTIONS = re.compile(r"\?(?=\w+=)")  # the start of pyarrow's options, such as ?region=eu-west-1
_SECRET_OPTION = re.compile(
    r"(^|&)(sig|[\w-]*(secret|password|token|signature|access_?key|account_?key)[\w-]*)=",
    re.IGNORECASE,
)


class Location(ABC):
    """A file or a folder. ``str`` gives its path or URI as the user would write it."""

    _remedy = "Check the path, and that you may read it."

    @property
    @abstractmethod
    def parent(self) -> "Location": ...

    @property
    @abstractmethod
    def suffix(self) -> str: ...

    def __truediv__(self, name: str) -> "Location":
        """Return the location `name` within this folder or, if `name` is a URI, at that URI."""
        return locate(name) if _URI.match(name) else self._child(name)

    def read(self) -> bytes:
        """Return the file's content. A file that cannot be read raises `InputError`."""
        try:
            return self._read()
        except OSError as error:
            raise self._read_failure(error) from None

    def size(self) -> int:
        """Return the size in bytes, or 0 if the file cannot be read. `read` then says why."""
        try:
            return self._size()
        except OSError:
            return 0

    def read_if_present(self) -> bytes | None:
        try:
            return self._read()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise self._read_failure(error) from None

    def write(self, content: str | bytes) -> None:
        """Replace the file atomically, so that even a crash leaves the old or the new one whole."""
        try:
            self._write(content.encode() if isinstance(content, str) else content)
        except OSError as error:
            raise write_failure(self, error) from None

    def names(self) -> list[str]:
        """Return the sorted names of the files in this folder, or none if it does not exist."""
        try:
            return sorted(self._names())
        except OSError as error:
            raise self._read_failure(error) from None

    def remove(self) -> None:
        """Delete this file, if it exists."""
        try:
            self._remove()
        except FileNotFoundError:
            pass
        except OSError as error:
            raise RunError(f"Cannot remove {self}: {_reason(error)}.") from None

    def _read_failure(self, error: OSError) -> InputError:
        remedy = "Check the path." if isinstance(error, FileNotFoundError) else self._remedy
        return InputError(f"Cannot read {self}: {_reason(error)}. {remedy}")

    @abstractmethod
    def _names(self) -> list[str]: ...

    @abstractmethod
    def _remove(self) -> None: ...

    @abstractmethod
    def _child(self, name: str) -> "Location": ...

    @abstractmethod
    def _size(self) -> int: ...

    @abstractmethod
    def _read(self) -> bytes: ...

    @abstractmethod
    def _write(self, content: bytes) -> None: ...


def locate(place: "str | Path | Location") -> Location:
    """Return the `Location` of a path, or of a URI that pyarrow knows, like ``s3://bucket/key``."""
    if isinstance(place, Location):
        return place
    found = _URI.match(place) if isinstance(place, str) else None
    if found is None:
        if collapsed := _COLLAPSED_URI.match(str(place)):
            raise InputError(
                f"A path starts with {collapsed[0]}, and would name a folder on this machine. "
                f"Write {collapsed[1]}:// and, in Python, give it as text and not as a Path."
            )
        # The shells of Windows leave ~ for the program to expand.
        is_in_home = windows.is_windows() and Path(place).parts[:1] == ("~",)
        return Local(Path(place).expanduser() if is_in_home else Path(place))
    scheme, rest = found[1].lower(), str(place)[found.end() :]
    address, options = [*_OPTIONS.split(rest, maxsplit=1), ""][:2]
    if _holds_password(scheme, address) or _SECRET_OPTION.search(options):
        raise InputError(
            f"A {scheme}:// address holds a password, which would end up in the run's "
            "files. Give credentials in the environment, as with AWS_SECRET_ACCESS_KEY."
        )
    from pyarrow import fs

    # Every character of the path is part of a name, even # and ?. An escape such as %20 is kept.
    host, slash, path = address.partition("/")
    escaped = quote(host, safe=":@[]%") + slash + quote(path, safe="/:%", errors="surrogateescape")
    uri = f"{scheme}://" + re.sub("%(?![0-9A-Fa-f]{2})", "%25", escaped)
    try:
        system, key = fs.FileSystem.from_uri(f"{uri}?{options}" if options else uri)
    except (OSError, ValueError, NotImplementedError) as error:
        reason = str(error).replace(f"?{options}", "").rstrip(".")
        remedy = Remote._remedy if isinstance(error, OSError) else "Check the address."
        raise InputError(f"Cannot open {scheme}://{address}: {reason}. {remedy}") from None
    if isinstance(system, fs.LocalFileSystem):
        return Local(Path(key))
    return Remote(scheme, key.rstrip("/"), system)


def _holds_password(scheme: str, address: str) -> bool:
    """Whether what follows ``scheme://`` starts with ``name:password``.

    A URI parser cannot tell, because a secret key may hold / or #, at which the parser stops.
    """
    start = re.sub(r"\[[0-9a-fA-F:]+\]", "", address.partition("/")[0])  # less any IPv6 address
    _, colon, after_colon = start.partition(":")
    if scheme == "file" or not colon:
        return False
    # A colon may also introduce a port, though not after the name of a bucket.
    may_have_port = scheme in ("hdfs", "viewfs") or not (
        "@" in address or scheme in ("s3", "gs", "gcs")
    )
    return not (may_have_port and after_colon.isdecimal())


def _reason(error: OSError) -> str:
    reason = (error.strerror or str(error)).rstrip(".")
    if windows.is_windows() and isinstance(error, PermissionError):
        return f"{reason}. If it is open in another program, such as Excel, close it"
    return reason


class DiskFull(RunError):
    """The disk is full, or the user's quota is used up."""


def write_failure(place: Location, error: OSError) -> RunError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return DiskFull(f"Cannot write {place}: the disk is full. Free some space.")
    return RunError(f"Cannot write {place}: {_reason(error)}.")


@contextmanager
def first_write() -> Iterator[None]:
    """Turn a failure to write into an `InputError`, unless the disk is full.

    If a run's very first write fails, the user has chosen a wrong folder, and resuming cannot help.
    """
    try:
        yield
    except DiskFull:
        raise
    except RunError as error:
        raise InputError(f"{error} Choose another folder.") from None


@dataclass(frozen=True)
class Local(Location):
    """A file or a folder on this machine's file system."""

    path: Path

    def __str__(self) -> str:
        return str(self.path)

    @property
    def parent(self) -> "Local":
        return Local(self.path.parent)

    @property
    def suffix(self) -> str:
        return self.path.suffix

    def create(self, mode: Literal["wb", "ab"]) -> BinaryIO:
        """Open this file for writing, and make its folder if need be."""
        self._check_names()
        self.parent._system_path.mkdir(parents=True, exist_ok=True)
        return self._system_path.open(mode)

    @property
    def _system_path(self) -> Path:
        """The path to give to the operating system."""
        return Path(windows.without_length_limit(str(self.path)))

    def _check_names(self) -> None:
        if problem := windows.name_problem(str(self.path)):
            raise OSError(errno.EINVAL, problem)

    def _names(self) -> list[str]:
        names = [entry.name for entry in self._system_path.glob("*")]
        # On a USB stick or a shared drive, macOS keeps the attributes of NAME in a file ._NAME.
        return [
            n for n in names if not n.startswith("._") and self._child(n)._system_path.is_file()
        ]

    def _remove(self) -> None:
        windows.retry_while_in_use(self._system_path.unlink)

    def _child(self, name: str) -> "Local":
        return Local(self.path / name)

    def _size(self) -> int:
        return self._system_path.stat().st_size

    def _read(self) -> bytes:
        self._check_names()
        path = self._system_path
        if path.is_dir():  # Windows would say that permission is denied
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
        return windows.retry_while_in_use(path.read_bytes)

    def _write(self, content: bytes) -> None:
        self._check_names()
        partial = Local(self.path.with_name(f".{self.path.name}.{os.getpid()}.partial"))
        try:
            with partial.create("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            windows.retry_while_in_use(lambda: partial._system_path.replace(self._system_path))
        finally:
            with suppress(OSError):  # it is gone if all went well, and no error may hide another
                partial._remove()


@dataclass(frozen=True)
class Remote(Location):
    """A file or a folder in an object store.

    `key` starts with the bucket, and `system` is pyarrow's filesystem for that store.
    """

    scheme: str
    key: str
    system: Any = field(compare=False)
    _remedy = "Check that the store is up, and that its address and your credentials are right."

    def __str__(self) -> str:
        return f"{self.scheme}://{self.key}"

    @property
    def parent(self) -> "Remote":
        return replace(self, key=posixpath.dirname(self.key))

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.key)[1]

    def _names(self) -> list[str]:
        from pyarrow import fs

        found = self.system.get_file_info(fs.FileSelector(self.key, allow_not_found=True))
        return [entry.base_name for entry in found if entry.is_file]

    def _remove(self) -> None:
        self.system.delete_file(self.key)

    def _child(self, name: str) -> Location:
        if name.startswith("/") or windows.has_drive(name):
            return Local(Path(name))
        return replace(self, key=posixpath.normpath(f"{self.key}/{name}"))

    def _size(self) -> int:
        return int(self.system.get_file_info(self.key).size or 0)

    def _read(self) -> bytes:
        with self.system.open_input_stream(self.key, compression=None) as stream:
            return bytes(stream.read())

    def _write(self, content: bytes) -> None:
        # Closing a stream publishes whatever was written, even after an interruption. So the
        # content is written under a temporary name, and then moved.
        partial = f"{self.parent.key}/.{posixpath.basename(self.key)}.{os.getpid()}.partial"
        with self.system.open_output_stream(partial, compression=None) as stream:
            stream.write(content)
        self.system.move(partial, self.key)
