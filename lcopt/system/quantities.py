"""How a number on a `Link` or a `Battery` is declared: its unit, its default and its check."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from lcopt.system import checks

Check = Callable[[str, Any, str], Any]


class Quantity(NamedTuple):
    """One numeric field.

    Attributes:
        part: "link" or "battery".
        name: The field's name there.
        unit: Its SI unit; "" for a plain ratio.
        default: Its value when it is not given.
        check: From the name, a user's value and the unit to the clean value.
        by_frame: Whether it may have one value for each frame.
        version: The first version of the stored formats that holds it. A later field is left
            out of files and hashes while it has its default, so that they stay as they were.
    """

    part: str
    name: str
    unit: str
    default: Any
    check: Check
    by_frame: bool
    version: int

    def of(self, link: Any) -> Any:
        """Return its value on `link`."""
        return getattr(link.battery if self.part == "battery" else link, self.name)

    def is_default(self, link: Any) -> bool:
        """Whether `link` leaves it at its default."""
        value = self.of(link)
        return (value is None or isinstance(value, float)) and value == self.default


def quantity(
    default: Any,
    unit: str,
    check: Check = checks.number,
    *,
    by_frame: bool = False,
    version: int = 1,
) -> Any:
    """Declare a numeric field of a dataclass. The arguments are those of `Quantity`."""
    declared = {"unit": unit, "check": check, "by_frame": by_frame, "version": version}
    return dataclasses.field(default=default, metadata=declared)


def quantities_of(kind: type) -> tuple[Quantity, ...]:
    """Return the numeric fields that a dataclass declares, in order."""
    return tuple(
        Quantity(kind.__name__.lower(), field.name, default=field.default, **field.metadata)
        for field in dataclasses.fields(kind)
        if field.metadata
    )


def check_quantities(frozen: object, declared: tuple[Quantity, ...]) -> None:
    """Check the `declared` fields of a frozen dataclass, from its `__post_init__`."""
    for each in declared:
        value = getattr(frozen, each.name)
        if value is not None or each.default is not None:
            object.__setattr__(frozen, each.name, each.check(each.name, value, each.unit))
