"""A loss curve, F_c or F_d, one number at a time. `pieces` are those of `lcopt.system.curve`."""

import math
from collections.abc import Sequence

from lcopt.compiler.plain import plain
from lcopt.system.curve import Piece

#: A curve of more pieces, which is a polyline, is narrowed to this many by bisection.
FEW_PIECES = 8


@plain
def start_value(piece: Piece) -> float:
    """Return F at the start of a straight piece, W."""
    return piece.offset + piece.slope * piece.start


@plain
def output_at(pieces: Sequence[Piece], x: float) -> tuple[float, float]:
    """Return F(x), W, and its slope on the right. From the peak on, return the peak and 0."""
    first, high = 0, len(pieces)
    while high - first > FEW_PIECES:
        middle = (first + high) // 2
        first, high = (middle, high) if pieces[middle].start <= x else (first, middle)
    for j in range(first, len(pieces)):
        piece = pieces[j]
        if x < piece.end:
            bend = piece.curvature * x
            return piece.offset + x * (piece.slope - bend), piece.slope - 2 * bend
    last = pieces[len(pieces) - 1]
    if last.end == math.inf:
        return math.inf, 0.0
    return last.offset + last.end * (last.slope - last.curvature * last.end), 0.0


@plain
def input_for(pieces: Sequence[Piece], value: float) -> tuple[float, float]:
    """Return the least x with F(x) ≥ value, or the peak, W; and the slope on its left."""
    root, first, high = 0.0, 0, len(pieces)
    while high - first > FEW_PIECES:
        middle = (first + high) // 2
        first, high = (middle, high) if start_value(pieces[middle]) < value else (first, middle)
    for j in range(first, len(pieces)):
        piece = pieces[j]
        rise, root = value - piece.offset, piece.slope
        if piece.curvature > 0:
            root = math.sqrt(max(root * root - 4 * piece.curvature * rise, 0.0))
        x = 2 * rise / (piece.slope + root)
        if x <= piece.end:
            return x, root
    return pieces[len(pieces) - 1].end, root
