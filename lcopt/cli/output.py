"""Printing that the commands share."""

import dataclasses
import json
import math
import os
from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any

from lcopt.units import prefix


def print_json(value: Any) -> None:
    """Print `value` as strict JSON. Arrays become lists, and non-finite numbers null."""
    print(json.dumps(_plain(value), indent=2, allow_nan=False))


def print_fields(fields: Iterable[tuple[str, str]]) -> None:
    """Print (label, text) pairs as two aligned columns."""
    rows = list(fields)
    width = max(len(label) for label, _ in rows)
    for label, text in rows:
        print(f"{label:<{width}}  {text}")


def with_prefix(value: float, unit: str, digits: int = 4) -> str:
    """Return an SI value with a prefix, such as "30 mJ" for 0.03 J."""
    value = float(f"{value:.{digits}g}")
    size, letter = prefix(value)
    return f"{value / size:.{digits}g} {letter.replace('µ', 'u')}{unit}"


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if dataclasses.is_dataclass(value):
        return {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, date):
        return value.isoformat()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
