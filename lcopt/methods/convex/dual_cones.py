"""The dual of each kind of cone: how to move a vector into it, and along it."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lcopt.check.expressions import Equality, Inequality
from lcopt.system.checks import Array

#: A dual this near to its cone's boundary is put on it, where the bound is least.
_NEAR = 1e-6


class NoBoundError(Exception):
    """No bound can be proven under these rules. The message says why."""


@dataclass(frozen=True, eq=False)
class DualCone:
    """The term z·g of one constraint, flattened. This base is for g = 0, where any z will do.

    Attributes:
        side: g.
        dual: The solver's z.
    """

    side: cp.Expression
    dual: Array

    def project(self, z: Array) -> Array:
        """Return a vector of the dual cone near `z`."""
        return z

    def directions(self, z: Array) -> Any:
        """Return columns along which `z` may move a little and stay in the cone, to first order."""
        return sparse.diags_array(np.maximum(abs(z), 1e-3 * abs(z).max(initial=1e-6)))


class _Orthant(DualCone):
    def project(self, z: Array) -> Array:
        return np.maximum(z, 0.0)

    def directions(self, z: Array) -> Any:
        return sparse.diags_array(z)


@dataclass(frozen=True, eq=False)
class _SecondOrder(DualCone):
    """z = (heights, vectors); `cone` numbers the cone of each entry of the vectors."""

    cone: NDArray[np.intp]

    def project(self, z: Array) -> Array:
        height, vector = np.split(z, [z.size - self.cone.size])
        length = np.sqrt(np.bincount(self.cone, vector**2))
        return np.append(np.where(height > length * (1 + _NEAR), height, length), vector)

    def directions(self, z: Array) -> Any:
        height, vector = np.split(z, [z.size - self.cone.size])
        own = height[self.cone]
        inner = np.bincount(self.cone, vector**2) * (1 + _NEAR) ** 2 < height**2
        step = np.where(inner[self.cone], own, abs(vector) + 1e-3 * own * (vector != 0))
        rise = np.divide(vector * step, own, out=np.zeros(own.shape), where=own > 0)
        rises = sparse.csr_array((rise, (self.cone, np.arange(own.size))), (height.size, own.size))
        return sparse.block_array(
            [[sparse.diags_array(height * inner), rises], [None, sparse.diags_array(step)]]
        )


class _Exponential(DualCone):
    """z = (u, v, w) with u ≤ 0 ≤ w and v ≥ u·(1 + log(−w/u))."""

    def project(self, z: Array) -> Array:
        u, v, w = z.reshape(3, -1)
        w = np.maximum(w, 0.0)
        u = np.minimum(u, 0.0) * (w > 0)
        least = u * (1 + self._log_ratio(u, w))
        return np.concatenate([u, np.where(v > least - _NEAR * u, v, least), w])

    def directions(self, z: Array) -> Any:
        u, v, w = z.reshape(3, -1)
        ratio = self._log_ratio(u, w)
        above = np.maximum(v - u * (1 + ratio), 0.0)
        return _blocks([[u, 0 * u, 0 * u], [u * ratio, u, above], [0 * u, w, 0 * u]])

    @staticmethod
    def _log_ratio(u: Array, w: Array) -> Array:
        return np.log(np.where(u < 0, w, 1.0)) - np.log(np.where(u < 0, -u, 1.0))


@dataclass(frozen=True, eq=False)
class _Power(DualCone):
    """z = (u, v, w) with u, v ≥ 0 and |w| ≤ (u/α)^α·(v/(1 − α))^(1 − α)."""

    alpha: Array

    def project(self, z: Array) -> Array:
        u, v = np.maximum(z.reshape(3, -1)[:2], 0.0)
        most = (u / self.alpha) ** self.alpha * (v / (1 - self.alpha)) ** (1 - self.alpha)
        return np.concatenate([u, v, np.clip(z.reshape(3, -1)[2], -most, most)])

    def directions(self, z: Array) -> Any:
        u, v, w = z.reshape(3, -1)
        return _blocks([[u, 0 * u], [0 * u, v], [self.alpha * w, (1 - self.alpha) * w]])


def _blocks(diagonals: list[list[Array]]) -> Any:
    return sparse.block_array([[sparse.diags_array(x) for x in row] for row in diagonals])


def dual_cone(constraint: Any, value: Any) -> DualCone:
    """Return the term of a constraint on affine expressions, whose dual is `value`."""
    parts = value if isinstance(value, list) else [value]
    if any(part is None for part in parts):
        raise NoBoundError("The solver gave no duals.")
    duals = [np.ravel(x, order="F") for x in parts]
    dual = np.nan_to_num(np.concatenate(duals))
    if isinstance(constraint, Inequality | Equality | cp.Zero | cp.NonNeg):
        side = cp.vec(constraint.expr, order="F")
        side = side if isinstance(constraint, cp.NonNeg) else -side
        return (DualCone if isinstance(constraint, Equality | cp.Zero) else _Orthant)(side, dual)

    if not isinstance(constraint, cp.SOC | cp.ExpCone | cp.PowCone3D):
        raise NoBoundError(
            f"A rule or the objective needs a {type(constraint).__name__} cone, whose dual lcopt "
            "does not check, so nothing is proven."
        )
    side = cp.hstack([cp.vec(arg, order="F") for arg in constraint.args])
    if isinstance(constraint, cp.SOC):
        each = np.arange(duals[0].size)
        width = duals[1].size // each.size
        cone = np.repeat(each, width) if constraint.axis == 0 else np.tile(each, width)
        return _SecondOrder(side, dual, cone)
    if isinstance(constraint, cp.ExpCone):
        return _Exponential(side, dual)
    return _Power(side, dual, np.ravel(constraint.alpha.value, order="F"))
