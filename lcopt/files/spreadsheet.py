"""Write a table as CSV that a spreadsheet opens as data."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from lcopt.errors import InputError
from lcopt.files.atomic import PathLike, replacing

if TYPE_CHECKING:
    import pandas as pd

_OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".tsv", ".json", ".parquet", ".mat", ".png", ".pdf")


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
