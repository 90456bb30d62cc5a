"""A link's rates and losses as the tables that `lcopt.online.kernel` reads.

Shipped models are exact. A user's own is sampled until the table is within `_TOLERANCE` of it.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from lcopt.online.worth import refine
from lcopt.system.checks import Array
from lcopt.system.curve import Curve
from lcopt.system.dominance import undominated
from lcopt.system.layers import Layers
from lcopt.system.losses import Losses
from lcopt.system.rate import LN2, RateFunction

_TOLERANCE = 1e-7

#: The range over which a user's model is sampled: powers in W, and linear SNRs.
_LEAST, _MOST = 1e-12, 1e12


def useful_phases(layers: Layers) -> NDArray[np.intp]:
    """Return the transmit phases that a best decision may need, counted from 0.

    The LTM phases that follow a layer and are beaten by it can all be merged into it, at any
    level of the battery.
    """
    return np.zeros(1, dtype=np.intp) if layers.superposed else undominated(layers)


def rate_pieces(layers: Layers) -> Array:
    """Return floor, weight, height and base for each of `useful_phases`, (useful, pieces, 4)."""
    weight = layers.decoded * layers.bandwidth
    if layers.superposed:
        active = layers.envelope
        if active.index.size == 0:
            return np.array([[[0.0, 0.0, 1.0, 0.0]]])
        height = layers.noise[active.index] + active.floor
        return _with_bases(active.floor, weight[active.index] / LN2, height)[None]
    units = np.column_stack([layers.noise, weight, layers.noise, weight])
    return units[useful_phases(layers), None, :] * _efficiency_pieces(layers.rate_function)


def loss_curves(losses: Losses) -> tuple[Curve, Curve]:
    """Return F_c and F_d. Those of a user's model are chords, so they never promise too much."""
    return losses._curves or (
        _chords(losses.stored, losses._peak_charge),
        _chords(losses.delivered, losses._peak_discharge),
    )


def _with_bases(floor: Array, weight: Array, height: Array) -> Array:
    rises = weight[:-1] * np.log1p(np.diff(floor) / height[:-1])
    return np.column_stack([floor, weight, height, np.concatenate([[0.0], np.cumsum(rises)])])


def _efficiency_pieces(function: RateFunction) -> Array:
    """Return G in pieces, over each of which 1/G' is linear in the SNR."""
    if function._gap is not None:
        return np.array([[0.0, 1 / LN2, function._gap, 0.0]])
    steepest = float(function.efficiency(np.array([_LEAST]))[0]) / _LEAST
    level = np.geomspace(0.5, _MOST, 200) / max(steepest, _LEAST)  # 1/G'
    for _ in range(40):
        snr = np.minimum(function.best_snr(1 / level), _MOST)
        rough = np.diff(snr) * -np.diff(1 / level) > 8 * _TOLERANCE * function.efficiency(snr[1:])
        rough &= snr[1:] > _LEAST**0.5
        if not rough.any():
            break
        level = np.sort(np.concatenate([level, np.sqrt(level[:-1] * level[1:])[rough]]))
    else:
        snr = np.minimum(function.best_snr(1 / level), _MOST)
    first = min(max(int(np.count_nonzero(snr == 0)) - 1, 0), snr.size - 2)
    level, snr = level[first:], np.concatenate([[0.0], snr[first + 1 :]])
    # Where G has a corner the SNR stands still; a sliver of width keeps the piece defined.
    widths = np.maximum(np.diff(snr), 1e-11 * np.maximum(snr[1:], _LEAST))
    weight = widths / np.diff(level)
    floor = np.concatenate([[0.0], np.cumsum(widths[:-1])])
    return _with_bases(floor, weight, weight * level[:-1])


def _chords(curve: Callable[[Array], Array], peak: float) -> Curve:
    top = min(peak, _MOST) or _LEAST
    start = np.concatenate([[0.0], np.geomspace(min(_LEAST, top / 2), top, 100)])
    knots, values, _ = refine(lambda x: curve(x)[None], start, relative=_TOLERANCE)
    end = max(int(np.argmax(values[0])), 1) + 1
    return Curve.polyline(knots[:end], values[0, :end])
