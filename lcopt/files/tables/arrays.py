"""The arrays of a numpy or MATLAB file as the columns of a DataFrame."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lcopt.errors import InputError
from lcopt.files.tables import archives
from lcopt.files.tables.archives import MATLAB, NUMPY
from lcopt.files.tables.frames import MOST_COLUMNS
from lcopt.files.tables.nested import MOST_DEPTH, fits, short_names, too_deep
from lcopt.files.tables.table import check_rows

#: The types of MATLAB's elements: one that holds others, a packed one, and plain data.
_MATRIX, _PACKED, _PLAIN = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
#: How many plain elements start a matrix of each class. Those of real numbers and text have 4.
_LEADING = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _SPARSE: 6, _FUNCTION: 3}


def frame_of(data: bytes, sheet: Any, names: Sequence[str], notes: list[str]) -> pd.DataFrame:
    """Return the arrays of one length as columns.

    If their lengths differ, `sheet` or one of the `names` that the user gave picks the length.
    """
    columns = [found for item in _variables(data).items() for found in _columns(*item, notes)]
    lengths = {values.size for _, values in columns}
    for name in [*names[:1]] if sheet is None else [str(sheet)]:
        named = {values.size for path, values in columns if fits(name, path)}
        lengths = named if named or sheet is not None else lengths
    if len(lengths := lengths - {0, 1} or lengths - {0}) != 1:
        listed = ", ".join(f"{path!r} ({values.size:,})" for path, values in columns[:24])
        raise InputError(
            f"The arrays and their lengths are {listed}. Set sheet to the one with the readings."
            if columns
            else "The file holds no vector or matrix of numbers. Save the readings as one."
        )
    paths, chosen = zip(*(each for each in columns if each[1].size in lengths), strict=True)
    frame = pd.DataFrame(dict(enumerate(chosen))).set_axis(short_names(paths), axis=1)
    frame.attrs["paths"] = paths
    return frame


def _variables(data: bytes) -> dict[str, Any]:
    try:
        if data.startswith(NUMPY):
            return {"": _npy(data)}
        if data.startswith(MATLAB):
            return _mat(data)
        with archives.opened_zip(data) as archive:
            return {name[:-4]: _npy(archive.read(name)) for name in archive.namelist()}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # numpy, scipy, struct and zlib each have their own.
        raise InputError(
            f"The arrays cannot be read ({error}); the file is cut short or damaged, so save it "
            "again."
        ) from error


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
            archives.check_size(size := size + len(block))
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
    if depth > MOST_DEPTH:
        raise too_deep()
    if not (parts := list(_elements(matrix, order))):
        return
    flags = struct.unpack(f"{order}II", parts[0][1])[0]
    sort, complex_ = flags & 0xFF, flags >> 11 & 1
    leading = _LEADING.get(sort, 4) + (complex_ if _SPARSE <= sort < _FUNCTION else 0)
    size = (
        1 if sort == _OPAQUE else math.prod(np.frombuffer(parts[1][1], f"{order}u4")[:32].tolist())
    )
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
