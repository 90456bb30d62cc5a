"""The file that holds a saved result: a zip of one JSON header and some numpy arrays.

`numpy.load` opens it too. Nothing in it is code, and the zip's checksums reveal any damage.
"""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lcopt import __version__
from lcopt.errors import InputError
from lcopt.files.atomic import PathLike, replacing

_HEADER = "lcopt.json"


@dataclass(frozen=True, eq=False)
class Container:
    """What one file holds.

    Attributes:
        path: Where it was read from.
        kind: What it is, such as "solution".
        version: The version of that kind's format.
        header: Plain data.
        arrays: Read-only arrays of numbers, by name.
    """

    path: Path
    kind: str
    version: int
    header: Mapping[str, Any]
    arrays: Mapping[str, NDArray[Any]]

    @contextmanager
    def reading(self, newest: int) -> Iterator[None]:
        """Refuse a version above `newest`, and report any fault in the block as damage."""
        if self.version > newest:
            raise InputError(
                f"{self.path} holds a {self.kind} in format {self.version}, newer than this "
                f"lcopt's {newest}; upgrade lcopt to open it."
            )
        try:
            yield
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
            raise _damaged(self.path, cause) from None


def write_container(
    path: PathLike,
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, NDArray[Any]],
) -> None:
    """Write `header`, which must be strict JSON, and numeric `arrays`, whole or not at all."""
    front = {"kind": kind, "format": version, "written_by": f"lcopt {__version__}", kind: header}
    text = json.dumps(front, indent=1, allow_nan=False)
    with (
        replacing(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, text)
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), (1, 0), allow_pickle=False)


def read_container(path: PathLike) -> Container:
    """Read a file that `write_container` wrote, or say why it cannot be one."""
    source = Path(path).expanduser()
    try:
        file = source.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from None
    with file:
        if not b"PK".startswith(file.read(2)):
            raise _foreign(source)
        try:
            with zipfile.ZipFile(file) as archive:
                return _unpack(source, archive)
        except InputError:
            raise
        except zipfile.BadZipFile as error:
            raise _damaged(
                source, "its end is missing" if "not a zip" in str(error) else error
            ) from None
        except (
            zlib.error,
            EOFError,
            OSError,
            KeyError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise _damaged(source, error) from None


def _unpack(source: Path, archive: zipfile.ZipFile) -> Container:
    import psutil

    if _HEADER not in archive.namelist():
        raise _foreign(source)
    size = sum(member.file_size for member in archive.infolist())
    if size > psutil.virtual_memory().total:
        raise InputError(f"{source} unpacks to {size / 1e9:.3g} GB, more than this machine has.")
    front = json.loads(archive.read(_HEADER))
    kind, version = front["kind"], front["format"]
    if not isinstance(kind, str) or type(version) is not int or version < 1:
        raise ValueError("its kind or version is unreadable")
    arrays = {
        name.removesuffix(".npy"): _array(archive.read(name))
        for name in archive.namelist()
        if name.endswith(".npy")
    }
    return Container(source, kind, version, front.get(kind, {}), arrays)


def _array(data: bytes) -> NDArray[Any]:
    """Return the array in `data`, without trusting the size that its header claims."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biuf":
        raise ValueError("an array holds something other than numbers")
    flat = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
    values = flat.reshape(shape, order="F" if fortran else "C").copy()
    values.flags.writeable = False
    return values


def _damaged(source: Path, cause: object) -> InputError:
    return InputError(
        f"{source} is cut short or damaged ({str(cause).rstrip('.')}); copy or save it again."
    )


def _foreign(source: Path) -> InputError:
    return InputError(
        f"{source} is not a file that lcopt saved. Give one from save(); "
        "a scenario opens with read_scenario, and a trace with read_harvest."
    )
