"""A concave loss curve made of quadratic pieces: the form of every shipped loss model."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lcopt.system.checks import Array


class Piece(NamedTuple):
    """F(x) = offset + slope·x − curvature·x², for x from `start` to `end`; x and F in W."""

    start: float
    end: float
    offset: float
    slope: float
    curvature: float


@dataclass(frozen=True)
class Curve:
    """A concave function with F(0) = 0 that rises over all of its pieces.

    The last piece ends at the peak. Past it a parabola falls again, and a line stays level.
    """

    pieces: tuple[Piece, ...]

    @classmethod
    def parabola(cls, slope: float, curvature: float) -> "Curve":
        """F(x) = slope·x − curvature·x²."""
        peak = slope / (2 * curvature) if curvature else math.inf
        return cls((Piece(0.0, peak, 0.0, slope, curvature),))

    @classmethod
    def polyline(cls, inputs: Array, outputs: Array) -> "Curve":
        """The lines through rising points, of which the first is (0, 0)."""
        slopes = np.diff(outputs) / np.diff(inputs)
        rows = np.column_stack(
            [inputs[:-1], inputs[1:], outputs[:-1] - slopes * inputs[:-1], slopes]
        )
        return cls(tuple(Piece(x0, x1, a, b, 0.0) for x0, x1, a, b in rows.tolist()))

    @property
    def peak(self) -> float:
        """The least x at which F is greatest, W; infinite if F rises without end."""
        return self.pieces[-1].end

    def __call__(self, x: Array) -> Array:
        """Return F(x), W."""
        first, *others = self.pieces
        if first.curvature:
            return x * (first.slope - first.curvature * x)
        x = np.minimum(x, self.peak)
        value = first.slope * x
        for piece in others:
            value = np.minimum(value, piece.offset + piece.slope * x)
        return value

    def inverse(self, value: Array) -> Array:
        """Return the least x ≥ 0 with F(x) ≥ value, or the peak if there is none, W."""
        x = np.zeros(np.shape(value))
        for _, _, offset, slope, curvature in self.pieces:
            rise = value - offset
            root = np.sqrt(np.maximum(slope**2 - 4 * curvature * rise, 0)) if curvature else slope
            x = np.maximum(x, 2 * rise / (slope + root))
        return np.minimum(x, self.peak)

    def best(self, price: Array) -> Array:
        """Return the least x ≥ 0 that maximises F(x) − price·x, W; it may be infinite."""
        x = np.zeros(np.shape(price))
        for _, end, _, slope, curvature in self.pieces:
            stop = (slope - price) / (2 * curvature) if curvature else end
            x = np.where(slope > price, stop, x)
        return x
