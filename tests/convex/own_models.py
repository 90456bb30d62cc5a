"""A loss model and a rate function as a user would write them."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import lcopt


@dataclass(frozen=True)
class Saturating(lcopt.Losses):
    """F(x) = knee·log(1 + x/knee), both ways."""

    knee: float

    def stored(self, charge):
        return self.knee * np.log1p(charge / self.knee)

    def best_charge(self, price):
        return self.knee * np.maximum(1 / price - 1, 0)

    delivered, best_discharge = stored, best_charge


class SaturatingInCvxpy(Saturating):
    def perspective(self, duration, charged, drawn):
        return [
            -self.knee * cp.rel_entr(duration, duration + energy / self.knee)
            for energy in (charged, drawn)
        ]


@dataclass(frozen=True)
class Parabola(lcopt.Losses):
    """The paper's losses again, so that `Resistive` gives the expected answer."""

    bend: float

    def stored(self, charge):
        return charge - self.bend * charge**2

    def best_charge(self, price):
        return np.maximum(1 - price, 0) / (2 * self.bend)

    delivered, best_discharge = stored, best_charge


@dataclass(frozen=True)
class Capped(lcopt.RateFunction):
    """Shannon's rate, up to that of the densest constellation."""

    most: float

    def efficiency(self, snr):
        return np.minimum(np.log1p(snr) / np.log(2), self.most)

    def best_snr(self, price):
        return np.clip(1 / (np.log(2) * price) - 1, 0, 2**self.most - 1)


class CappedInCvxpy(Capped):
    def perspective(self, duration, snr_time):
        shannon = -cp.rel_entr(duration, duration + snr_time) / np.log(2)
        return cp.minimum(shannon, self.most * duration)
