"""Check a user's own loss model or rate function, since the upper bound rests on it.

The curves are sampled over many orders of magnitude. That finds mistakes; it cannot prove that
there are none between the samples.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.system.checks import Array

_INPUTS = np.concatenate([[0.0], np.geomspace(1e-9, 1e9, 721)])
_PRICES = np.concatenate([np.geomspace(1e-8, 1e2, 81), 1 - np.geomspace(1e-6, 0.9, 60)])

#: What rounding may add to a value: a share of it, and a fixed amount.
_SHARE, _AMOUNT = 1e-9, 1e-14


def check_loss_curve(model: object, values: str, best: str) -> None:
    """Refuse the F_c or F_d that `model` gives by its methods named `values` and `best`."""
    label, curve = _method(model, values)
    outputs = _from_zero(label, curve)
    for x in _INPUTS[outputs > _INPUTS * (1 + _SHARE) + _AMOUNT][-1:]:
        raise InputError(
            f"{label} creates energy: {x:.3g} W in gives {curve(np.array([x]))[0]:.3g} W out. "
            "Return at most the power that goes in."
        )
    _check_concave(label, outputs, " W")
    _check_best(model, best, curve, outputs, np.append(_PRICES, 0.0))


def check_rate_curve(model: object) -> None:
    """Refuse a `RateFunction` that is not concave and rising, or whose `best_snr` is wrong."""
    label, curve = _method(model, "efficiency")
    outputs = _from_zero(label, curve)
    for x in _INPUTS[1:][outputs[1:] < outputs[:-1] * (1 - _SHARE) - _AMOUNT][:1]:
        raise InputError(f"{label} falls at an SNR of {x:.3g}; hold it level from its peak on.")
    _check_concave(label, outputs, "")
    _check_best(model, "best_snr", curve, outputs, _PRICES)


def _method(model: object, name: str) -> tuple[str, Callable[[Array], Array]]:
    """Return a method's name for messages, and the method with its faults made `InputError`s."""
    label = f"{type(model).__name__}.{name}"

    def call(argument: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                result: Any = getattr(model, name)(argument.copy())
        except Exception as error:
            raise InputError(
                f"{label} raised {type(error).__name__}: {error}. It must work element by "
                "element on a numpy array; use numpy.where in place of if."
            ) from error
        if not isinstance(result, np.ndarray) or result.shape != argument.shape:
            raise InputError(f"{label} must return a numpy array of its argument's shape.")
        for x in argument[np.isnan(result)][:1]:
            raise InputError(
                f"{label} gives NaN at {x:.3g}; give a number for any value from 0 up."
            )
        return result

    return label, call


def _from_zero(label: str, curve: Callable[[Array], Array]) -> Array:
    outputs = curve(_INPUTS)
    if abs(outputs[0]) > _AMOUNT:
        raise InputError(f"{label} is {outputs[0]:.3g} at 0; make it start from 0.")
    if not outputs.max() > 0:
        raise InputError(f"{label} never rises above 0; check its sign and its units.")
    return outputs


def _check_concave(label: str, outputs: Array, unit: str) -> None:
    """Refuse a curve that sags below a chord on its way up. Past its peak it is never used."""
    top = int(np.argmax(outputs)) + 1
    x, y = _INPUTS[:top], outputs[:top]
    chord = y[:-2] + (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    sag = (chord - y[1:-1]) - (_SHARE * abs(chord) + _AMOUNT)
    if not (sag <= 0).all():
        raise InputError(
            f"{label} is not concave: its slope rises near {x[1:-1][np.argmax(sag > 0)]:.3g}{unit}"
            ", so no optimum could be proven. Fit a concave curve."
        )


def _check_best(
    model: object, name: str, curve: Callable[[Array], Array], outputs: Array, prices: Array
) -> None:
    """Refuse a best response that a sample, or a point beside it, beats."""
    label, best = _method(model, name)
    chosen = best(prices)
    for price in prices[chosen < 0][:1]:
        raise InputError(f"{label} is negative at a price of {price:.3g}; clip it at 0.")
    # A response without limit must at least beat every sample at the last of them.
    x = np.where(np.isinf(chosen), _INPUTS[-1], chosen)
    beside = np.outer(x, [0.9, 0.999, 1.001, 1.1])
    beside = np.where(np.isinf(chosen)[:, None], x[:, None], beside)
    rivals = np.column_stack([np.tile(_INPUTS, (x.size, 1)), beside])
    earned = np.column_stack([np.tile(outputs, (x.size, 1)), curve(beside)])
    earned = earned - prices[:, None] * rivals
    value = curve(x)
    loss = earned.max(axis=1) - (value - prices * x) - (_SHARE * abs(value) + _AMOUNT)
    for row in np.flatnonzero(~(loss <= 0))[:1]:
        raise InputError(
            f"{label} gives {chosen[row]:.6g} at a price of {prices[row]:.6g}, but "
            f"{rivals[row, earned[row].argmax()]:.6g} earns more. Return the x ≥ 0 that maximises "
            "curve(x) − price·x, which is where the curve's slope equals the price."
        )
