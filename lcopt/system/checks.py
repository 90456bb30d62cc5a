"""Checks that turn a user's value into a clean one, or say what is wrong with it."""

import difflib
import math
import numbers
from collections.abc import Iterable
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lcopt.errors import InputError

Array = NDArray[np.float64]

_PROBABILITY_SLACK = 1e-9

#: numpy counts its durations among the integers, whatever their unit.
_DURATIONS = (timedelta, np.timedelta64)


def real(field: str, value: Any, unit: str = "", *, infinite: bool = False) -> float:
    """Return `value` as a float of either sign. NaN is refused, and infinity unless allowed."""
    in_unit = f" in {unit}" if unit else ""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, _DURATIONS) and unit == "s":
        value = _seconds(field, value)
    if isinstance(value, (bool, *_DURATIONS)) or not isinstance(value, numbers.Real):
        raise InputError(f"{field} is {value!r}; give a plain number{in_unit}.")
    result = float(value)
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise InputError(f"{field} is {result}; give a finite number{in_unit}.")
    return result


def _seconds(field: str, duration: Any) -> Any:
    """Return a duration, or an array of numpy's, in s."""
    if isinstance(duration, timedelta):
        return duration / timedelta(seconds=1)
    if np.datetime_data(duration.dtype)[0] in ("generic", "M", "Y"):
        raise InputError(f"{field} is {duration!r}, which has no fixed length; give seconds.")
    return duration / np.timedelta64(1, "s")


def number(
    field: str, value: Any, unit: str = "", *, positive: bool = False, infinite: bool = False
) -> float:
    """Return `value` as a float that is not negative, and not 0 either if `positive`."""
    result = real(field, value, unit, infinite=infinite)
    if result < 0 or (positive and result == 0):
        wanted = "above 0" if positive else "of 0 or more"
        raise InputError(f"{field} is {f'{result:g} {unit}'.strip()}; give a value {wanted}.")
    return result


def fraction(field: str, value: Any, *, positive: bool = False) -> float:
    """Return `value` as a float from 0 to 1."""
    result = number(field, value, positive=positive)
    if result > 1:
        raise InputError(f"{field} is {result:g}; give a fraction of at most 1 (15% is 0.15).")
    return result


def count(field: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as an integer of at least `least`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, (bool, *_DURATIONS))
    if not whole or int(value) < least:
        raise InputError(f"{field} is {value!r}; give a whole number of {least} or more.")
    return int(value)


def flag(field: str, value: Any) -> bool:
    """Return `value` if it is True or False; text such as "no" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{field} is {value!r}; give True or False.")
    return bool(value)


def array(field: str, value: Any, ndim: int, unit: str = "") -> Array:
    """Return `value` as a finite, read-only float array that no later write can change."""
    if hasattr(value, "magnitude"):
        raise InputError(f"{field} carries a unit; convert it to SI and give plain numbers.")
    if np.ma.is_masked(value):
        raise InputError(f"{field} has masked entries; fill them with numbers first.")
    try:
        given = np.asarray(value)
        if given.dtype.kind == "m" and unit == "s":
            given = _seconds(field, given)
        elif given.dtype.kind == "O" and any(isinstance(x, _DURATIONS) for x in given.flat):
            given = np.reshape([real(field, x, unit) for x in given.flat], given.shape)
        if given.dtype.kind not in "fiuO":
            raise TypeError(f"found {given.dtype.name}")
        sealed = given.flags.owndata and not given.flags.writeable
        result = given.astype(np.float64, order="C", copy=not sealed)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{field} is not an array of plain numbers ({error}).") from None
    if result.ndim != ndim:
        wanted = "a flat list of numbers" if ndim == 1 else f"an array of {ndim} dimensions"
        raise InputError(f"{field} has shape {result.shape}; give {wanted}.")
    if not np.isfinite(result).all():
        index = [int(i) for i in np.argwhere(~np.isfinite(result))[0]]
        raise InputError(f"{field}{index} is {result[tuple(index)]}; give finite numbers.")
    return read_only(result)


def vector(field: str, value: Any, unit: str = "") -> Array:
    """Return `value` as a read-only vector that is not empty and has no negative entry."""
    result = array(field, value, 1, unit)
    if result.size == 0:
        raise InputError(f"{field} is empty; give at least one value.")
    if result.min() < 0:
        index = int(np.argmax(result < 0))
        found = f"{result[index]:g} {unit}".strip()
        raise InputError(f"{field}[{index}] is {found}; give values of 0 or more.")
    return result


def distribution(field: str, outcomes: Array, probabilities: Any) -> tuple[Array, Array]:
    """Return the distinct `outcomes`, ascending, and their probabilities, which must sum to 1."""
    weights = vector("probabilities", probabilities)
    if weights.size != outcomes.size:
        raise InputError(
            f"probabilities has {weights.size} entries but {field} has {outcomes.size}; "
            "give one for each."
        )
    total = float(weights.sum())
    if abs(total - 1) > _PROBABILITY_SLACK:
        raise InputError(f"probabilities sum to {total:.12g}, not 1; divide them by their sum.")
    distinct, state = np.unique(outcomes, return_inverse=True)
    return read_only(distinct), read_only(np.bincount(state, weights).astype(np.float64))


def choice(field: str, value: Any, options: Iterable[str]) -> str:
    """Return `value` if it is one of `options`; else refuse it and suggest the nearest."""
    names = list(options)
    if not isinstance(value, str) or value not in names:
        listed = ", ".join(repr(name) for name in names)
        raise InputError(f"{field} is {value!r}; choose from {listed}.{suggest(value, names)}")
    return value


def suggest(word: Any, options: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the option nearest to `word`, or "" if none is near."""
    by_lower = {option.lower(): option for option in options}
    near = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[near[0]]!r}?" if near else ""


def instance_of(field: str, value: Any, kind: type) -> Any:
    """Return `value` if it is a `kind`."""
    if not isinstance(value, kind):
        found = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise InputError(f"{field} must be an lcopt.{kind.__name__} object, not {found}.")
    return value


def read_only(values: Array) -> Array:
    """Forbid writes to `values`, and return it."""
    values.flags.writeable = False
    return values


def settle(frozen: object, **fields: Any) -> None:
    """Store checked `fields` on a frozen dataclass, from its `__post_init__`."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)
