"""The best decision in one frame, for many harvests and levels at once.

The compiled solver reads a link as tables. Shipped models are exact. A user's own is sampled until
the table is within `_TOLERANCE` of it.
"""

import dataclasses
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lcopt.kernels.lowering import Layer, Radio, link_phases, lower_radio, packed
from lcopt.kernels.strategy import strategy_of
from lcopt.online.conditions import Conditions, Decisions
from lcopt.online.laws import Indices
from lcopt.online.node import Node, ShortfallPrices, shortfall_prices
from lcopt.online.worth import Worth, refine
from lcopt.system import checks
from lcopt.system.battery import Battery
from lcopt.system.checks import Array
from lcopt.system.link import Link, losses_of, snr_gap_of
from lcopt.system.losses import Curve
from lcopt.system.rate import LN2, RateFunction, SnrGap

_TOLERANCE = 1e-7

#: The range over which a user's model is sampled: powers in W, and linear SNRs.
_LEAST, _MOST = 1e-12, 1e12

_FREE = ShortfallPrices()


class Tables(NamedTuple):
    """What is the same in every frame.

    Attributes:
        radio: The loss curves and the layers, packed for compiled code.
        pieces: The entries of `radio.layers` that make up one LTM layer. There are several only
            under a user's own rate function.
        columns: The link's transmit phases that a best decision may need, counted from 0.
        noise: The greatest s of any layer, W.
    """

    radio: Radio
    pieces: int
    columns: Indices
    noise: float


class Optimum(NamedTuple):
    """The optima of n frames.

    Attributes:
        on: The duration of each transmit phase that may be needed, s, shape (n, needed).
        flow: F_c(V) − d in each, W, of the same shape.
        bits: The frame's expected bits, shape (n,).
        end: The level that is left, J, shape (n,). It is negative if the load lacks energy.
        total: The bits and the worth of that level, less the price of any shortfall, shape (n,).
    """

    on: Array
    flow: Array
    bits: Array
    end: Array
    total: Array


def tables_for(link: Link) -> Tables:
    """Return the tables of a link with any loss model and rate function."""
    losses, function = losses_of(link), link.rate_function
    shipped = function if snr_gap_of(link) is not None else SnrGap()
    radio = lower_radio(dataclasses.replace(link, battery=Battery(), rate_function=shipped))
    columns = link_phases(radio)
    # Chords lie below a user's curves, so they never promise too much.
    stored, delivered = losses.shipped or (
        _chords(losses.stored, losses.peak_charge),
        _chords(losses.delivered, losses.peak_discharge),
    )
    radio, pieces = radio._replace(stored=stored.pieces, delivered=delivered.pieces), 1
    if shipped is not function:
        unit = _efficiency_pieces(function)
        layers = [_scaled(piece, layer) for layer in radio.layers for piece in unit]
        radio, pieces = radio._replace(layers=layers), len(unit)
    noise = float(strategy_of(link).noise.max(initial=0.0))
    return Tables(packed(radio), pieces, np.array(columns, dtype=np.intp), noise)


def _scaled(piece: Layer, layer: Layer) -> Layer:
    """Return a piece of G in the units of a layer that was lowered with Shannon's G."""
    rate, power = layer.weight * LN2, layer.noise
    return Layer(
        rate * piece.weight,
        power * piece.noise,
        power * piece.floor,
        rate * piece.floor_rate,
        layer.column,
    )


def _efficiency_pieces(function: RateFunction) -> list[Layer]:
    """Return G in pieces, over each of which 1/G' is linear in the SNR."""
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
    noise = weight * level[:-1] - floor
    base = np.append(0.0, np.cumsum(weight * np.log1p(widths / (noise + floor)))[:-1])
    return [Layer._make((*row, 0)) for row in zip(weight, noise, floor, base, strict=True)]


def _chords(curve: Callable[[Array], Array], peak: float) -> Curve:
    top = min(peak, _MOST) or _LEAST
    start = np.concatenate([[0.0], np.geomspace(min(_LEAST, top / 2), top, 100)])
    knots, values, _ = refine(lambda x: curve(x)[None], start, relative=_TOLERANCE)
    end = max(int(np.argmax(values[0])), 1) + 1
    return Curve.polyline(knots[:end], values[0, :end])


class FrameSolver:
    """Maximises a frame's bits plus the worth of the level that it leaves.

    Args:
        link: The radio. What changes by frame is read from the `Conditions` of each call.
        prices: What a shortfall costs.
    """

    def __init__(self, link: Link, prices: ShortfallPrices = _FREE) -> None:
        self._tables, self.prices = tables_for(link), prices

    def optimum(
        self, now: Conditions, power: Array, level: Array, worth: Worth, rows: Indices | None = None
    ) -> Optimum:
        """Solve n frames from their harvest, W, opening level, J, and row of `worth`."""
        from lcopt.online.kernel import solve_frames, workspace

        level = np.minimum(level, now.capacity)  # The real battery may be a larger one.
        rows = np.zeros(level.size, np.intp) if rows is None else rows
        tables, used = self._tables, self._tables.columns.size
        best = Optimum(*np.zeros((2, level.size, used)), *np.empty((3, level.size)))
        power, scratch = np.array(power), workspace(used + 1)
        numbers = now._replace(link=None)  # type: ignore[arg-type]
        solve_frames(tables, numbers, power, level, worth, rows, self.prices, best, *scratch)
        return best

    def optimum_from(
        self,
        now: Conditions,
        packets: bool,
        arrival: Array,
        level: Array,
        worth: Worth,
        rows: Indices | None = None,
    ) -> Optimum:
        """Open n frames at the levels that those before left, J, and solve them."""
        power, packet = (np.zeros(arrival.size), arrival) if packets else (arrival, 0.0)
        return self.optimum(now, power, now.opened(level, packet), worth, rows)

    def decide(
        self, now: Conditions, power: Array, level: Array, worth: Worth, rows: Indices | None = None
    ) -> Decisions:
        """Return the decisions of `optimum`."""
        best, columns = self.optimum(now, power, level, worth, rows), self._tables.columns
        on, flow = np.zeros((2, level.size, now.link.phases - 1))
        on[:, columns], flow[:, columns] = best.on, best.flow
        return now.from_flows(power, on, flow)


class SolverCache:
    """Completes a policy's node from the link of each run, and keeps a solver for it."""

    def __init__(self, node: Node, unserved_price: float | None, missed_price: float) -> None:
        self._node, self._prices = node, (unserved_price, missed_price)
        self._last: tuple[Link, Node, FrameSolver] | None = None
        checks.number("missed_price", missed_price)
        if not node.series:
            shortfall_prices(node, *self._prices)

    def for_run(self, link: Link) -> tuple[Node, FrameSolver]:
        """Return the node and its solver for a run of `link`."""
        last = self._last
        if last is None or (last[0] is not link and self._node.unsettled):
            node = self._node.settled_by(link)
            if last is not None and node.link == last[1].link:
                last = link, *last[1:]
            else:
                last = link, node, FrameSolver(node.link, shortfall_prices(node, *self._prices))
            self._last = last
        return last[1:]


@lru_cache(maxsize=16)
def solver_for(node: Node) -> FrameSolver:
    """Return a solver that puts no price on a shortfall, and keep it for the next frame."""
    return FrameSolver(node.link)
