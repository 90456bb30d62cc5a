"""Write a file whole or not at all, and never over an input; and a table as inert CSV."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lcopt.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]

_OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".tsv", ".json", ".parquet", ".mat", ".png", ".pdf")


def check_target(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Return `path` if it can be written and is none of `inputs`. Call it before long work."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}; give the name of a file.")
    if path == "":
        raise InputError("The name of the file to write is empty; give one.")
    try:
        return _checked(Path(path).expanduser(), inputs)
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write {path}: {reason}. Choose another place.") from None


def _checked(target: Path, inputs: Iterable[PathLike]) -> Path:
    if target.is_dir():
        raise InputError(f"{target} is a folder; give the name of a file.")
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is not an ordinary file; give the name of one.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: make the folder {target.parent} first.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError(f"Cannot write {target}: permission is denied. Choose another place.")
    if target.exists() and any(Path(p).exists() and target.samefile(p) for p in inputs):
        raise InputError(f"{target} is an input of this run; choose another name for the output.")
    return target


def make_folder(folder: Path, remedy: str = "Choose another place.") -> None:
    """Make `folder` and its parents, unless they are there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. {remedy}") from None


def check_targets(paths: Iterable[PathLike | None], inputs: Iterable[PathLike] = ()) -> None:
    """Apply `check_target` to each path that is given, and refuse two that are the same."""
    sources, seen = list(inputs), set()
    for path in paths:
        if path is not None:
            target = check_target(path, sources).resolve()
            if target in seen:
                raise InputError(f"{path} is named for two outputs; give each its own file.")
            seen.add(target)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` if the block succeeds."""
    target = check_target(path).resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.part{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Choose another place."
        ) from None
    finally:
        scratch.unlink(missing_ok=True)


def check_csv(path: PathLike | None) -> None:
    """Refuse a name that promises another format, whose own program could not open the file."""
    if path is not None and Path(path).suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"{path} would hold CSV, which its ending belies; end it in .csv.")


def write_csv(table: "pd.DataFrame", path: PathLike) -> None:
    """Write `table`, whole or not at all, with its index if that has a name."""
    check_csv(path)
    texts = table.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"])
    inert = table.assign(**{name: texts[name].map(_as_text) for name in texts})
    with replacing(path) as scratch:
        inert.rename(columns=_as_text).to_csv(
            scratch, index=table.index.name is not None, lineterminator="\n"
        )


def _as_text(cell: Any) -> Any:
    """Mark text that a spreadsheet would otherwise run as a formula."""
    formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula else cell
