"""Rate functions: the paper's G, from an SNR to a spectral efficiency."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from lcopt.system import checks, own_models
from lcopt.system.checks import Array

LN2 = math.log(2)


class RateFunction(ABC):
    """A concave, rising G with G(0) = 0. Subclass it to give LTM another code.

    Every method works element by element on numpy arrays. An SNR is linear, not in dB.
    """

    @abstractmethod
    def efficiency(self, snr: Array) -> Array:
        """G(snr), bit/s/Hz."""

    @abstractmethod
    def best_snr(self, price: Array) -> Array:
        """The snr ≥ 0 that maximises G(snr) − price·snr, for a price > 0."""

    def perspective(self, duration: Any, snr_time: Any) -> Any:
        """Optionally, t·G(snr_time/t) as a concave cvxpy expression, for a duration t.

        With None, lcopt uses chords of G, which it refines until the answer is proven.
        """
        return None

    def _check(self) -> None:
        """Refuse a user's G on which the upper bound could not rest."""
        if self._gap is None:
            own_models.check_rate_curve(self)

    @property
    def _gap(self) -> float | None:
        """Γ if G(x) = log2(1 + x/Γ), which has closed forms; None for a user's own G."""
        return None


@dataclass(frozen=True)
class SnrGap(RateFunction):
    """A code that falls short of capacity by a fixed SNR: G(x) = log2(1 + x/Γ).

    Attributes:
        decibels: 10·log10(Γ). At 0, G is Shannon's capacity.

    Examples:
        >>> import lcopt
        >>> round(float(lcopt.SnrGap(decibels=10.0).efficiency(30.0)), 6)  # log2(1 + 30/10)
        2.0
    """

    decibels: float = 0.0

    def __init_subclass__(cls) -> None:
        # The methods read the gap, so they would ignore a subclass's own formulas.
        raise TypeError(f"{cls.__name__} must derive from lcopt.RateFunction, not SnrGap.")

    def __post_init__(self) -> None:
        checks.settle(self, decibels=checks.number("SNR gap", self.decibels, "dB"))

    @property
    def _gap(self) -> float:
        return 10 ** (self.decibels / 10)

    def efficiency(self, snr: Array) -> Array:
        """G(snr), bit/s/Hz."""
        return np.log1p(np.asarray(snr) / self._gap) / LN2

    def best_snr(self, price: Array) -> Array:
        """The snr ≥ 0 that maximises G(snr) − price·snr."""
        return np.maximum(1 / (LN2 * np.asarray(price)) - self._gap, 0.0)
