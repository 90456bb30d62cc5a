"""The file inside a gzip or zip archive, with a limit on what it unpacks to."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from lcopt.errors import InputError
from lcopt.files import text
from lcopt.files.tables import nested
from lcopt.files.tables.records import LONGEST_LINE
from lcopt.files.tables.table import MOST_ROWS
from lcopt.system import checks

GZIP, ZIP, NUMPY, MATLAB = b"\x1f\x8b", b"PK\x03\x04", b"\x93NUMPY", b"MATLAB 5"
#: An archive may hold another, as a zip of gzipped logs does, but no more.
_MOST_LAYERS = 2
#: Past this size, the content is measured before it is kept.
_KEPT_BYTES = 1 << 27
_BLOCK = 1 << 22
_NO_TABLE = re.compile(r"(?:^|/)(?:\.|__MACOSX|readme|licen[cs]e)|\.(?:pdf|md|png|jpe?g)$|/$", re.I)


def unpack(data: bytes, member: str | int | None, notes: list[str]) -> tuple[bytes, bool]:
    """Return what `data` holds if it is an archive, and whether `member` chose among its files.

    A workbook and a zip of numpy arrays are left as they are.
    """
    chose, layers = False, 0
    while data.startswith(GZIP) or (data.startswith(ZIP) and zip_kind(data) == "archive"):
        if (layers := layers + 1) > _MOST_LAYERS:
            raise InputError(f"Archives are nested more than {_MOST_LAYERS} deep; unpack them.")
        if data.startswith(GZIP):
            data = _gunzip(data)
            notes.append("The file is unpacked from gzip.")
        else:
            data, name, asked = _unzip(data, None if chose else member)
            chose |= asked
            notes.append(f"The file is {name!r} in a zip archive.")
    if data[257:262] == b"ustar":
        raise InputError("This is a tar archive; unpack it first.")
    return data, chose


def zip_kind(data: bytes) -> str:
    """Return whether a zip is a "workbook", numpy "arrays" or an "archive", once it is checked."""
    with opened_zip(data) as archive:
        parts, names = archive.infolist(), archive.namelist()
    if "lcopt.json" in names:
        raise InputError("This is a result that lcopt saved; open it with lcopt.load.")
    if "content.xml" in names and "mimetype" in names:
        raise InputError("This is an OpenDocument file; save it as xlsx or CSV.")
    if any(name.startswith("xl/") for name in names):
        kind = "workbook"
    elif names and all(name.endswith(".npy") for name in names):
        kind = "arrays"
    else:
        return "archive"
    _check_parts(parts)
    return kind


@contextmanager
def opened_zip(data: bytes) -> Iterator[zipfile.ZipFile]:
    """Yield a zip archive, and report any damage that reading it shows."""
    with _undamaged("zip archive or workbook"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        yield archive


def read_within_limit(open_stream: Callable[[], Any]) -> bytes:
    """Return all that a stream unpacks to. One past the limit is refused in little memory."""
    blocks, size, lines, head = [], 0, 0, b""
    with open_stream() as stream:
        while block := stream.read(_BLOCK):
            head = head or block[:4096]
            size, lines = size + len(block), lines + (block.count(b"\n") or block.count(b"\r"))
            check_size(size, nested.MOST_BYTES if nested.is_json(head) else None)
            blocks.append(block)
            if size > _KEPT_BYTES:
                blocks.clear()
                if not (head.startswith((GZIP, ZIP, NUMPY, MATLAB)) or nested.is_json(head)):
                    _check_lines(lines, size)
    if size <= _KEPT_BYTES:
        return b"".join(blocks)
    with open_stream() as stream:
        return bytes(stream.read(size))


def check_size(size: int, limit: int | None = None) -> None:
    """Refuse content of more bytes than `limit`, or than any file may have."""
    if size > (limit := min(limit or text.MOST_BYTES, text.MOST_BYTES)):
        raise _too_much(f"{limit / 1e6:,g} MB")


def _check_lines(lines: int, size: int) -> None:
    if lines > MOST_ROWS + 1:
        raise _too_much(f"{MOST_ROWS:,} rows")
    if size > (lines + 1) * LONGEST_LINE:
        raise _too_much("1 MB in a line")


def _too_much(limit: str) -> InputError:
    return InputError(f"The file unpacks to more than the limit of {limit}; give a part of it.")


def _gunzip(data: bytes) -> bytes:
    with _undamaged("gzip archive"):
        return read_within_limit(lambda: gzip.GzipFile(fileobj=io.BytesIO(data)))


def _unzip(data: bytes, member: str | int | None) -> tuple[bytes, str, bool]:
    with opened_zip(data) as archive:
        parts = [part for part in archive.infolist() if not _NO_TABLE.search(part.filename)]
        names = [part.filename for part in parts]
        found = [
            part
            for position, part in enumerate(parts, 1)
            if str(member) in (part.filename, part.filename.rpartition("/")[2], str(position))
        ]
        lone = len(parts) == 1
        asked = bool(found) and not (lone and names[0].endswith(".xlsx"))
        if len(found := parts if lone else found) != 1:
            if not parts:
                raise InputError("The zip archive holds no table; give one that does.")
            raise InputError(
                f"The zip archive holds {', '.join(map(repr, names[:24]))}. Set sheet to one of "
                f"them.{'' if member is None else checks.suggest(str(member), names)}"
            )
        _check_parts(found)
        return read_within_limit(lambda: archive.open(found[0])), found[0].filename, asked


def _check_parts(parts: list[zipfile.ZipInfo]) -> None:
    # zipfile stops at the size that a part declares, but unpacks other methods without a bound.
    check_size(sum(part.file_size for part in parts))
    for part in parts:
        if part.flag_bits & 1 or part.compress_type not in (
            zipfile.ZIP_STORED,
            zipfile.ZIP_DEFLATED,
        ):
            raise InputError(
                f"{part.filename!r} is encrypted, or packed by an unusual method; unpack it first."
            )


@contextmanager
def _undamaged(what: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"This {what} cannot be opened ({error}); it is cut short or damaged, so copy it again."
        ) from error
