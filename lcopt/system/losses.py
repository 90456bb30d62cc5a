"""Loss models: what the cell gains when charged (F_c), and what the load gets from it (F_d)."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lcopt.errors import InputError
from lcopt.system import checks, own_models, search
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


_Points = tuple[tuple[float, float], ...]


class Losses(ABC):
    """A battery's losses. Subclass it to add a model.

    F_c and F_d must be concave, be 0 at 0, and never exceed their argument. Every method works
    element by element on numpy arrays, in W. A `Battery` checks all of this on samples.
    """

    @abstractmethod
    def stored(self, charge: Array) -> Array:
        """F_c(V): the power that reaches the cell when `charge` is sent to the terminals."""

    @abstractmethod
    def delivered(self, discharge: Array) -> Array:
        """F_d(d): the power that reaches the load when `discharge` is drawn from the cell."""

    @abstractmethod
    def best_charge(self, price: Array) -> Array:
        """The V ≥ 0 that maximises F_c(V) − price·V, for a price ≥ 0; infinite if none does."""

    @abstractmethod
    def best_discharge(self, price: Array) -> Array:
        """The d ≥ 0 that maximises F_d(d) − price·d, for a price ≥ 0; infinite if none does."""

    def perspective(self, duration: Any, charged: Any, drawn: Any) -> tuple[Any, Any] | None:
        """Optionally, t·F_c(charged/t) and t·F_d(drawn/t) as concave cvxpy expressions.

        The arguments are cvxpy expressions of one shape: a duration t and two energies. Write
        the formulas in SI units; lcopt scales them. With None, lcopt uses chords of the curves,
        which it refines until the answer is proven.
        """
        return None

    def _check(self) -> None:
        """Refuse a user's model on which the upper bound could not rest."""
        if self._curves is None:
            own_models.check_loss_curve(self, "stored", "best_charge")
            own_models.check_loss_curve(self, "delivered", "best_discharge")

    @property
    def _curves(self) -> tuple[Curve, Curve] | None:
        """F_c and F_d as quadratic pieces, or None for a user's own model."""
        return None

    @cached_property
    def _read(self) -> "Curves":
        return Curves(self)


class Curves:
    """A loss model as the solvers and the checker read it, with its four public methods.

    Attributes:
        shipped: F_c and F_d as quadratic pieces, or None for a user's own model.
        peak_charge: The V past which charging harder stores no more, W.
        peak_discharge: The d past which drawing harder delivers no more, W.
        most_delivered: The greatest F_d, W.
    """

    def __init__(self, model: Losses) -> None:
        self.stored, self.delivered, self.shipped = model.stored, model.delivered, model._curves
        self.best_charge, self.best_discharge = model.best_charge, model.best_discharge
        with np.errstate(all="ignore"):
            self.peak_charge = float(model.best_charge(np.zeros(1))[0])
            self.peak_discharge = float(model.best_discharge(np.zeros(1))[0])
            most = np.array([min(self.peak_discharge, search.LARGEST)])
            self.most_delivered = float(model.delivered(most)[0])

    def charge_for(self, stored: Array) -> Array:
        """Return the least V that stores `stored`, or the peak if none does, W."""
        if self.shipped:
            return self.shipped[0].inverse(stored)
        return _invert(self.stored, stored, self.peak_charge)

    def discharge_for(self, delivered: Array) -> Array:
        """Return the least d that delivers `delivered`, or the peak if none does, W."""
        if self.shipped:
            return self.shipped[1].inverse(delivered)
        return _invert(self.delivered, delivered, self.peak_discharge)


def curves_of(model: Losses) -> Curves:
    """Return what is read of a loss model. It is found once for each."""
    return model._read


def _invert(curve: Any, value: Array, peak: float) -> Array:
    start = np.zeros(np.shape(value))
    _, least = search.bracket(lambda x: curve(x) >= value, start, min(peak, search.LARGEST))
    return np.where(value > 0, least, 0.0)


class _Shipped(Losses):
    """A model that is two `Curve`s, which gives every method a closed form."""

    @abstractmethod
    def _build(self) -> tuple[Curve, Curve]:
        """Return F_c and F_d."""

    def __init_subclass__(cls) -> None:
        # The methods read the curves, so they would ignore a subclass's own formulas.
        if cls.__module__ != __name__:
            raise TypeError(f"{cls.__name__} must derive from lcopt.Losses, not a shipped model.")

    @cached_property
    def _curves(self) -> tuple[Curve, Curve]:
        return self._build()

    def stored(self, charge: Array) -> Array:
        """F_c(V), W."""
        return self._curves[0](np.asarray(charge))

    def delivered(self, discharge: Array) -> Array:
        """F_d(d), W."""
        return self._curves[1](np.asarray(discharge))

    def best_charge(self, price: Array) -> Array:
        """The V ≥ 0 that maximises F_c(V) − price·V, W."""
        return self._curves[0].best(np.asarray(price))

    def best_discharge(self, price: Array) -> Array:
        """The d ≥ 0 that maximises F_d(d) − price·d, W."""
        return self._curves[1].best(np.asarray(price))


@dataclass(frozen=True)
class Lossless(_Shipped):
    """An ideal battery: F_c(x) = F_d(x) = x."""

    def _build(self) -> tuple[Curve, Curve]:
        return Curve.parabola(1.0, 0.0), Curve.parabola(1.0, 0.0)


@dataclass(frozen=True)
class Resistive(_Shipped):
    """The paper's internal resistance: F_c(x) = F_d(x) = x − (r/V_B²)·x².

    Both curves peak at x = V_B²/(2r), so the load never gets more than V_B²/(4r).

    Attributes:
        resistance: r, Ω.
        voltage: The nominal voltage V_B, V.

    Examples:
        >>> import lcopt
        >>> float(lcopt.Resistive(resistance=1.0, voltage=2.0).stored(1.0))
        0.75
    """

    resistance: float
    voltage: float

    def __post_init__(self) -> None:
        checks.settle(
            self,
            resistance=checks.number("resistance", self.resistance, "ohm"),
            voltage=checks.number("voltage", self.voltage, "V", positive=True),
        )

    def _build(self) -> tuple[Curve, Curve]:
        curve = Curve.parabola(1.0, self.resistance / self.voltage**2)
        return curve, curve


@dataclass(frozen=True)
class AsymmetricResistive(_Shipped):
    """`Resistive`, with one resistance for charging and another for discharging.

    Attributes:
        charge_resistance: r in F_c, Ω.
        discharge_resistance: r in F_d, Ω.
        voltage: The nominal voltage V_B, V.

    Examples:
        >>> import lcopt
        >>> losses = lcopt.AsymmetricResistive(1.0, 2.0, voltage=2.0)
        >>> float(losses.stored(1.0)), float(losses.delivered(1.0))
        (0.75, 0.5)
    """

    charge_resistance: float
    discharge_resistance: float
    voltage: float

    def __post_init__(self) -> None:
        for name in ("charge_resistance", "discharge_resistance"):
            checks.settle(self, **{name: checks.number(name, getattr(self, name), "ohm")})
        checks.settle(self, voltage=checks.number("voltage", self.voltage, "V", positive=True))

    def _build(self) -> tuple[Curve, Curve]:
        return (
            Curve.parabola(1.0, self.charge_resistance / self.voltage**2),
            Curve.parabola(1.0, self.discharge_resistance / self.voltage**2),
        )


@dataclass(frozen=True)
class ConstantEfficiency(_Shipped):
    """Losses in proportion: F_c(V) = charge·V and F_d(d) = discharge·d.

    Attributes:
        charge: The share of the charging power that is stored, in (0, 1].
        discharge: The share of the drawn power that reaches the load, in (0, 1].

    Examples:
        >>> import lcopt
        >>> float(lcopt.ConstantEfficiency(charge=0.9, discharge=0.8).delivered(1.0))
        0.8
    """

    charge: float = 1.0
    discharge: float = 1.0

    def __post_init__(self) -> None:
        checks.settle(
            self,
            charge=checks.fraction("charge efficiency", self.charge, positive=True),
            discharge=checks.fraction("discharge efficiency", self.discharge, positive=True),
        )

    def _build(self) -> tuple[Curve, Curve]:
        return Curve.parabola(self.charge, 0.0), Curve.parabola(self.discharge, 0.0)


@dataclass(frozen=True)
class PiecewiseLinear(_Shipped):
    """Concave curves through measured points, which start from (0, 0).

    Nothing is extrapolated: past its highest point a curve stays level.

    Attributes:
        charge: Pairs of (power sent to the terminals, power stored), W.
        discharge: Pairs of (power drawn from the cell, power delivered), W.

    Examples:
        >>> import lcopt
        >>> curve = [(1.0, 1.0), (3.0, 2.0)]
        >>> float(lcopt.PiecewiseLinear(charge=curve, discharge=curve).stored(2.0))
        1.5
    """

    charge: _Points
    discharge: _Points

    def __post_init__(self) -> None:
        checks.settle(
            self,
            charge=_measured("charge", self.charge),
            discharge=_measured("discharge", self.discharge),
        )

    def _build(self) -> tuple[Curve, Curve]:
        return _rising_part(self.charge), _rising_part(self.discharge)


def _measured(name: str, given: Any) -> _Points:
    """Return measured points in order from (0, 0), or refuse a curve that no battery has."""
    field = f"The {name} curve"
    points = checks.array(f"{name} curve", given, 2)
    if points.shape[1] != 2 or points.size == 0 or points.min() < 0:
        raise InputError(f"{field} must be (input, output) pairs in W, with none negative.")
    points = np.unique(np.vstack([[0.0, 0.0], points]), axis=0)
    inputs, outputs = points.T
    for x, y in points[outputs > inputs]:
        raise InputError(
            f"{field} creates energy: {x:g} W in gives {y:g} W out. Give (input, output) pairs."
        )
    for x in inputs[1:][np.diff(inputs) == 0]:
        raise InputError(f"{field} has two outputs at {x:g} W; keep one, such as their mean.")
    if outputs.max() == 0:
        raise InputError(f"{field} passes no power. For a node with no battery, use capacity=0.")
    slopes = np.diff(outputs) / np.diff(inputs)
    for x in inputs[1:-1][np.diff(slopes) > 1e-12]:
        raise InputError(
            f"{field} is not concave: its slope rises at {x:g} W. "
            "Drop that point, or fit a concave curve to the measurements."
        )
    return tuple((x, y) for x, y in points.tolist())


def _rising_part(points: _Points) -> Curve:
    inputs, outputs = np.array(points).T
    top = int(np.argmax(outputs)) + 1
    return Curve.polyline(inputs[:top], outputs[:top])


def is_lossless(losses: Losses) -> bool:
    """Whether `losses` is a shipped model with F_c(x) = F_d(x) = x."""
    ideal = Curve.parabola(1.0, 0.0)
    return losses._curves == (ideal, ideal)
