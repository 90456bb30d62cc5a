"""The first step of every reader: from a path or a DataFrame to a table.

A gzip or zip archive is unpacked, up to a limit. A sheet of an xlsx workbook becomes text with
commas, so that one reader serves both. The arrays of a numpy or MATLAB file become a DataFrame.
"""

import csv
import gzip
import io
import math
import os
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lcopt.errors import InputError
from lcopt.readers import nested, text
from lcopt.readers.cells import as_list
from lcopt.readers.layout import LONGEST_LINE
from lcopt.readers.table import (
    MOST_COLUMNS,
    MOST_ROWS,
    Table,
    check_rows,
    conditions,
    read_table,
    table_of,
    with_index,
)
from lcopt.system import checks


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """The options of `read_harvest` that lead to the table."""

    missing: Any = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    where: Any = None


class Source:
    """A file's content.

    Attributes:
        options: The user's options.
        where: The conditions that a row must meet.
        data: Its text in UTF-8, if it is text or a sheet.
        frame: Its columns, if it is not.
        column: The name that the user gave for the readings.
        names: All the names of columns that the user gave, that one first.
        sheet: The option `sheet`, until it has been used.
        notes: What was decided in getting the content.
        from_workbook: Whether the text was written from a sheet.
    """

    def __init__(self, options: FileOptions, columns: tuple[Any, ...]) -> None:
        if options.decimal is not None:
            checks.choice("decimal", options.decimal, ".,")
        self.options, self.sheet, self.where = options, options.sheet, conditions(options.where)
        given = [name for each in columns for name in as_list(each)]
        given += [each.column for each in self.where]
        self.names = [name for name in given if isinstance(name, str) and not name.isdigit()]
        self.column = columns[0] if columns[0] in self.names else None
        self.data, self.from_workbook = b"", False
        self.frame: pd.DataFrame | None = None
        self.notes: list[str] = []

    def table(self, *, several: bool = False) -> Table:
        """Return the table, which is known to have two columns or more if `several`."""
        decimal, missing, frame = self.options.decimal, self.options.missing, self.frame
        if frame is None and not self.from_workbook:
            frame = nested.frame_of(self.data, self.sheet, self.column, self.names, self.notes)
        if frame is not None:
            table = table_of(frame, decimal, self.where)
        elif self.from_workbook:
            table = read_table(self.data, decimal, missing, self.where, separator=",")
            table.notes[0] = table.notes[0].partition("; ")[2].capitalize()
            table.hint = table.hint or "."
        else:
            self.refuse_sheet()
            check_rows(self.data.count(b"\n") - 1)
            table = read_table(self.data, decimal, missing, self.where, several=several)
        if said := " and ".join(map(str, self.where)):
            table.notes.append(f"Only the rows where {said} are read.")
        return table

    def refuse_sheet(self) -> None:
        """Refuse the option `sheet` for content that is one table."""
        if self.sheet is not None:
            raise InputError(
                f"sheet is {self.sheet!r}, but this is not an xlsx workbook or another file with "
                "several tables; leave it out."
            )


@contextmanager
def opened(path: Any, options: FileOptions, *columns: Any) -> Iterator[Source]:
    """Yield the content of a file or a DataFrame, and put its name before any refusal.

    `columns` are the options that name columns, that of the readings first.
    """
    source = Source(options, columns)
    if isinstance(path, pd.DataFrame | pd.Series):
        if options.encoding is not None:
            raise InputError("encoding is set, but a DataFrame has none; leave it out.")
        source.refuse_sheet()
        source.frame = with_index(path)
        yield source
        return
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"path is a {type(path).__name__}; give the name of a file, or a DataFrame."
        )
    source.data = text.read_bytes(path)
    if str(path).lower().endswith(".toml"):
        raise InputError(f"{path} is a scenario; give a table of readings, such as one it names.")
    try:
        _decode(source)
        yield source
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


def _decode(source: Source) -> None:
    """Replace a file's bytes by its text or its columns."""
    _unpack(source)
    data, source.data = source.data, b""
    zipped = _zip_kind(data)
    of_arrays = zipped == "arrays" or data.startswith((_NUMPY, _MATLAB))
    if of_arrays and source.options.encoding is not None:
        raise InputError("encoding is set, but this file holds arrays and no text; leave it out.")
    if zipped == "workbook":
        source.data, title = _sheet_as_text(data, source.sheet)
        source.from_workbook, source.sheet = True, None
        source.notes.append(f"The sheet is {title!r}.")
    elif of_arrays:
        source.frame = _frame_of_arrays(data, source)
    else:
        words = [*source.names, *(value for each in source.where for value in each.values)]
        source.data, guessed = text.to_utf8(data, source.options.encoding, words)
        if not source.data or source.data.isspace():
            raise InputError("The file is empty; give a table of readings.")
        if guessed:
            source.notes.append(f"The text is not UTF-8, and is read as {guessed}.")


_GZIP, _ZIP, _NUMPY, _MATLAB = b"\x1f\x8b", b"PK\x03\x04", b"\x93NUMPY", b"MATLAB 5"
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_ARCHIVE_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError)
_DAMAGED = "cannot be opened ({}); it is cut short or damaged, so copy it again."
#: An archive may hold another, as a zip of gzipped logs does, but no more.
_MOST_LAYERS = 2
#: Past this size, the content is measured before it is kept.
_KEPT_BYTES = 1 << 27
_BLOCK = 1 << 22
_NO_TABLE = re.compile(r"(?:^|/)(?:\.|__MACOSX|readme|licen[cs]e)|\.(?:pdf|md|png|jpe?g)$|/$", re.I)


def _unpack(source: Source) -> None:
    """Replace an archive by what it holds, unless it is a workbook or a zip of numpy arrays."""
    layers = 0
    while (gzipped := source.data.startswith(_GZIP)) or _zip_kind(source.data) == "archive":
        if (layers := layers + 1) > _MOST_LAYERS:
            raise InputError(f"Archives are nested more than {_MOST_LAYERS} deep; unpack them.")
        source.data = _gunzip(source) if gzipped else _unzip(source)
    if source.data[257:262] == b"ustar":
        raise InputError("This is a tar archive; unpack it first.")


def _zip_kind(data: bytes) -> str | None:
    """Return whether a zip is a "workbook", numpy "arrays" or an "archive", once it is checked."""
    if not data.startswith(_ZIP):
        return None
    with _opened_zip(data) as archive:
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
def _opened_zip(data: bytes) -> Iterator[zipfile.ZipFile]:
    """Yield a zip archive, and report any damage that reading it shows."""
    message = f"This zip archive or workbook {_DAMAGED}"
    with _refusing(message, _ARCHIVE_ERRORS), zipfile.ZipFile(io.BytesIO(data)) as archive:
        yield archive


def _read_within_limit(open_stream: Callable[[], Any]) -> bytes:
    """Return all that a stream unpacks to. One past the limit is refused in little memory."""
    blocks, size, lines, head = [], 0, 0, b""
    with open_stream() as stream:
        while block := stream.read(_BLOCK):
            head = head or block[:4096]
            size, lines = size + len(block), lines + (block.count(b"\n") or block.count(b"\r"))
            _check_size(size, nested.MOST_BYTES if nested.is_json(head) else None)
            blocks.append(block)
            if size > _KEPT_BYTES:
                blocks.clear()
                if not (head.startswith((_GZIP, _ZIP, _NUMPY, _MATLAB)) or nested.is_json(head)):
                    _check_lines(lines, size)
    if size <= _KEPT_BYTES:
        return b"".join(blocks)
    with open_stream() as stream:
        return bytes(stream.read(size))


def _check_size(size: int, limit: int | None = None) -> None:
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


def _gunzip(source: Source) -> bytes:
    source.notes.append("The file is unpacked from gzip.")
    with _refusing(f"This gzip archive {_DAMAGED}", _ARCHIVE_ERRORS):
        return _read_within_limit(lambda: gzip.GzipFile(fileobj=io.BytesIO(source.data)))


def _unzip(source: Source) -> bytes:
    """Return the zip's only table, or the one that `sheet` names, which is then used up."""
    member = source.sheet
    with _opened_zip(source.data) as archive:
        parts = [part for part in archive.infolist() if not _NO_TABLE.search(part.filename)]
        names = [part.filename for part in parts]
        found = [
            part
            for position, part in enumerate(parts, 1)
            if str(member) in (part.filename, part.filename.rpartition("/")[2], str(position))
        ]
        lone = len(parts) == 1
        if found and not (lone and names[0].endswith(".xlsx")):
            source.sheet = None
        if len(found := parts if lone else found) != 1:
            if not parts:
                raise InputError("The zip archive holds no table; give one that does.")
            raise InputError(
                f"The zip archive holds {', '.join(map(repr, names[:24]))}. Set sheet to one of "
                f"them.{'' if member is None else checks.suggest(str(member), names)}"
            )
        _check_parts(found)
        source.notes.append(f"The file is {found[0].filename!r} in a zip archive.")
        return _read_within_limit(lambda: archive.open(found[0]))


def _check_parts(parts: list[zipfile.ZipInfo]) -> None:
    # zipfile stops at the size that a part declares, but unpacks other methods without a bound.
    _check_size(sum(part.file_size for part in parts))
    for part in parts:
        if part.flag_bits & 1 or part.compress_type not in _ZIP_METHODS:
            raise InputError(
                f"{part.filename!r} is encrypted, or packed by an unusual method; unpack it first."
            )


@contextmanager
def _refusing(message: str, damage: Any = Exception) -> Iterator[None]:
    """Turn the errors by which a library shows `damage` into `message`, with the error in it."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except damage as error:
        raise InputError(message.format(error)) from error


def _sheet_as_text(data: bytes, sheet: str | int | None) -> tuple[bytes, str]:
    """Return the UTF-8 text and the name of the chosen sheet, or of the only one with numbers."""
    import openpyxl

    # A damaged workbook fails in zipfile, the XML parser or openpyxl.
    message = "The workbook cannot be opened ({}); save it again as xlsx or CSV."
    with _refusing(message), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and charts
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        chosen = _choose(book.worksheets, sheet)
        return _text(chosen), chosen.title


def _choose(sheets: list[Any], wanted: str | int | None) -> Any:
    for page in sheets:
        page.reset_dimensions()  # Some writers state too small a size, which would cut rows off.
    if wanted is None:
        found = [page for page in sheets if _has_numbers(page)] or sheets[:1]
        if len(found) > 1:
            titles = ", ".join(repr(page.title) for page in found)
            raise InputError(f"Several sheets hold numbers: {titles}. Set sheet to one of them.")
        return found[0]
    found = [page for page in sheets if page.title.casefold() == str(wanted).casefold()]
    found += [page for position, page in enumerate(sheets, 1) if str(position) == str(wanted)]
    if not found:
        titles = ", ".join(repr(page.title) for page in sheets)
        raise InputError(f"sheet is {wanted!r}, but the sheets are {titles}.")
    return found[0]


def _has_numbers(page: Any) -> bool:
    rows = page.iter_rows(max_row=1000, values_only=True)
    return sum(any(str(cell).lstrip("-")[:1].isdigit() for cell in row) for row in rows) > 1


def _text(page: Any) -> bytes:
    rows, width = [], 0
    for row in page.iter_rows(values_only=True):
        rows.append([_cell(cell) for cell in row])
        while rows[-1] and not rows[-1][-1]:
            rows[-1].pop()
        width = max(width, len(rows[-1]))
        check_rows(len(rows))
        if width * len(rows) > text.MOST_BYTES // 8:
            raise InputError("The sheet has too many cells; keep only the columns that are needed.")
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerows(row + [""] * (width - len(row)) if row else [] for row in rows)
    return stream.getvalue().encode(errors="replace")


def _cell(value: Any) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else " ".join(str(value).splitlines())


#: The types of MATLAB's elements: one that holds others, a packed one, and plain data.
_MATRIX, _PACKED, _PLAIN = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
#: How many plain elements start a matrix of each class. Those of real numbers and text have 4.
_LEADING = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _SPARSE: 6, _FUNCTION: 3}


def _frame_of_arrays(data: bytes, source: Source) -> pd.DataFrame:
    """Return the arrays of one length as columns.

    If their lengths differ, `sheet` or one of the names that the user gave picks the length.
    """
    sheet, notes = source.sheet, source.notes
    columns = [found for item in _variables(data).items() for found in _columns(*item, notes)]
    lengths = {values.size for _, values in columns}
    for name in source.names[:1] if sheet is None else [str(sheet)]:
        named = {values.size for path, values in columns if nested.fits(name, path)}
        lengths = named if named or sheet is not None else lengths
    if len(lengths := lengths - {0, 1} or lengths - {0}) != 1:
        listed = ", ".join(f"{path!r} ({values.size:,})" for path, values in columns[:24])
        raise InputError(
            f"The arrays and their lengths are {listed}. Set sheet to the one with the readings."
            if columns
            else "The file holds no vector or matrix of numbers. Save the readings as one."
        )
    paths, chosen = zip(*(each for each in columns if each[1].size in lengths), strict=True)
    frame = pd.DataFrame(dict(enumerate(chosen))).set_axis(nested.short_names(paths), axis=1)
    frame.attrs["paths"] = paths
    return frame


def _variables(data: bytes) -> dict[str, Any]:
    message = "The arrays cannot be read ({}); the file is cut short or damaged, so save it again."
    with _refusing(message):  # numpy, scipy, struct and zlib each have their own errors.
        if data.startswith(_NUMPY):
            return {"": _npy(data)}
        if data.startswith(_MATLAB):
            return _mat(data)
        with _opened_zip(data) as archive:
            return {name[:-4]: _npy(archive.read(name)) for name in archive.namelist()}


def _npy(data: bytes) -> NDArray[Any]:
    stream, form = io.BytesIO(data), np.lib.format
    old = form.read_magic(stream) == (1, 0)
    shape, _, dtype = (form.read_array_header_1_0 if old else form.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise InputError(
            "The array holds Python objects in a pickle, which could run code when it is opened. "
            "Save it as numbers, as with .astype(float)."
        )
    if math.prod(shape) * max(dtype.itemsize, 1) > len(data):
        raise ValueError("an array is shorter than its header says")
    return np.asarray(np.load(io.BytesIO(data), allow_pickle=False))


def _mat(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    order = "<" if data[126:128] == b"IM" else ">"
    elements = list(_elements(memoryview(data)[128:], order))
    size = 0
    for packed in (body for kind, body in elements if kind == _PACKED):
        for block in _inflated(packed):
            _check_size(size := size + len(block))
    for kind, body in elements:
        whole = memoryview(b"".join(_inflated(body))) if kind == _PACKED else None
        for _, matrix in [(kind, body)] if whole is None else _elements(whole, order):
            _check_matrix(matrix, order, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about objects, which are passed over
        found = loadmat(io.BytesIO(data), simplify_cells=True)
    return {name: value for name, value in found.items() if not name.startswith("__")}


def _inflated(packed: memoryview) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    for start in range(0, len(packed), 4096):  # Each unpacks to 4 MB at the most.
        yield inflater.decompress(packed[start : start + 4096])


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the body of each of MATLAB's elements in `data`."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # A small element has its size and its body within these 8 bytes.
            yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise ValueError("a variable is shorter than its header says")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _PACKED else -size % 8)


def _check_matrix(matrix: memoryview, order: str, depth: int) -> None:
    """Refuse the depths, sizes and types that scipy would trust, and crash on."""
    if depth > nested.MOST_DEPTH:
        raise nested.too_deep()
    if not (parts := list(_elements(matrix, order))):
        return
    flags = struct.unpack(f"{order}II", parts[0][1])[0]
    sort, complex_ = flags & 0xFF, flags >> 11 & 1
    leading = _LEADING.get(sort, 4) + (complex_ if _SPARSE <= sort < _FUNCTION else 0)
    shape = [] if sort == _OPAQUE else np.frombuffer(parts[1][1], f"{order}u4")[:32].tolist()
    size = math.prod(shape)
    inner = {_CELL: size, _FUNCTION: 1, _OPAQUE: 1}.get(sort, 0)
    if sort in (_STRUCT, _OBJECT):
        width, names = (body for _, body in parts[leading - 2 : leading])
        inner = size * (len(names) // struct.unpack(f"{order}I", width)[0])
    kinds = [kind for kind, _ in parts]
    whole = len(kinds) == leading + inner and (size <= len(matrix) or sort == _SPARSE)
    if not (whole and set(kinds[:leading]) <= _PLAIN and {_MATRIX} >= set(kinds[leading:])):
        raise ValueError("a variable does not fit its header")
    for _, body in parts[leading:]:
        _check_matrix(body, order, depth + 1)


def _columns(path: str, value: Any, notes: list[str]) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield the vectors in a variable, each with its name."""
    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        value = {key: pd.Series([each.get(key) for each in value]) for key in value[0]}
    if type(value) is np.ndarray and value.dtype.names:
        value = {name: value[name] for name in value.dtype.names}
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _columns(f"{path}.{name}".lstrip("."), inner, notes)
    elif type(value) in (np.ndarray, pd.Series, int, float) and np.size(value):
        array = np.atleast_1d(np.squeeze(np.asarray(value)))
        if array.ndim == 2 and array.shape[0] < array.shape[1]:
            notes.append(f"{path or 'The array'} is wider than long, so its rows are the columns.")
            array = array.T
        check_rows(len(array))
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        array = np.char.decode(array, errors="replace") if array.dtype.kind == "S" else array
        if array.ndim == 1:
            yield path, array
        elif array.ndim == 2 and array.shape[1] <= MOST_COLUMNS:
            yield from ((path and f"{path} {at}", c) for at, c in enumerate(array.T, 1))
