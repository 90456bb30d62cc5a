"""Write a table as CSV that a spreadsheet opens as data."""

from typing import TYPE_CHECKING, Any

from lcopt.files.atomic import PathLike, replacing

if TYPE_CHECKING:
    import pandas as pd


def write_csv(table: "pd.DataFrame", path: PathLike) -> None:
    """Write `table`, whole or not at all, with its index if that has a name."""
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
