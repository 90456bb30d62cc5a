"""Ready-made rules and objectives as data, from which each is stated, judged and worded."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from lcopt.system.horizon import Horizon
from lcopt.system.per_frame import PerFrame, Timed, key

#: What a rule can limit, with its unit. "base_bits" are those sent in the first layer.
FIELD_UNITS = {
    "level": "J",
    "stored": "J",
    "drawn": "J",
    "radiated": "J",
    "on_time": "s",
    "frame_bits": "bit",
    "base_bits": "bit",
    "sent_bits": "bit",
}


class Statement(NamedTuple):
    """What a kind of rule says: over each `scope`, `field` is at least or at most the limit.

    Attributes:
        field: One of `FIELD_UNITS`.
        sense: ">=" or "<=".
        scope: Each "phase", each "frame" or window of frames, or the "total" of all. A level is
            limited after each "phase" that the timing bounds, after each "frame", at the "end", or
            at the end of a "cycle" against its start. "So far" limits each running sum by the
            limits' own.
        unit: That of the limit.
        per_second: Whether the limit is a rate, which is multiplied by the scope's duration.
    """

    field: str
    sense: Literal[">=", "<="]
    scope: Literal["phase", "frame", "total", "end", "cycle", "so far"]
    unit: str
    per_second: bool = False

    @property
    def is_floor(self) -> bool:
        """Whether the limit is a least value."""
        return self.sense == ">="

    @property
    def excess_unit(self) -> str:
        """The unit of the constraint's two sides, and so of a violation and under a dual."""
        return self.unit if self.scope == "total" else FIELD_UNITS[self.field]


@dataclass(frozen=True, eq=False, repr=False)
class ReadyMade:
    """What a factory of `lcopt.rules` or `lcopt.objectives` returns. Call it on a view.

    Calling the factory named `kind` with `arguments` makes an equal value, which is how a saved
    one is read back.

    Attributes:
        kind: The factory's name, such as "peak_power".
        arguments: The factory's checked arguments by name: numbers, None, or values by frame.
    """

    kind: str
    arguments: Mapping[str, Any]

    def __call__(self, view: Any) -> Any:
        """Return the cvxpy constraints, or the expression to maximise."""
        raise NotImplementedError

    def on(self, horizon: Horizon) -> Self:
        """Return the same with its series aligned to the frames of `horizon`."""
        given = {name: x for name, x in self.arguments.items() if isinstance(x, Timed | np.ndarray)}
        aligned = {name: horizon.aligned(name, x, self._reduction()) for name, x in given.items()}
        if not any(isinstance(x, Timed) for x in given.values()):
            return self
        return dataclasses.replace(self, arguments={**self.arguments, **aligned})

    def _reduction(self) -> np.ufunc | None:
        """How the values that fall in one frame become one; None takes their mean."""
        return None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ReadyMade) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        shown = (
            f"{name}=<{value.size:,} values>" if np.ndim(value) else f"{name}={value!r}"
            for name, value in self.arguments.items()
        )
        return f"{self.kind}({', '.join(shown)})"

    def _key(self) -> tuple[Any, ...]:
        return self.kind, *((name, key(value)) for name, value in self.arguments.items())


@dataclass(frozen=True, eq=False, repr=False)
class Rule(ReadyMade):
    """A ready-made rule. Its first argument is its limit.

    Attributes:
        statement: What it says.
        slack: By how much the limit is eased, while a conflict is explained.
    """

    statement: Statement
    slack: float = 0.0

    @property
    def limit(self) -> PerFrame:
        """One number, or one for each frame, in the statement's unit. A cycle's is 0."""
        given = next(iter(self.arguments.values()), None)
        if given is None:
            return -self.slack
        if not self.slack:
            return given
        return np.maximum(given + (-self.slack if self.statement.is_floor else self.slack), 0.0)

    @property
    def window(self) -> int:
        """The frames that each entry sums."""
        return self.arguments.get("window", 1)

    @property
    def deadline(self) -> int | None:
        """The frames by which a running sum may lag behind its limit; None for any."""
        return self.arguments.get("deadline")

    def with_limit(self, limit: PerFrame) -> "Rule":
        """Return the rule with another limit."""
        changed = dict(zip(self.arguments, [limit], strict=False))
        return dataclasses.replace(self, arguments={**self.arguments, **changed})

    def on_frames(self, frames: slice) -> "Rule":
        """Return the rule for some of the frames that it is aligned to."""
        return self.with_limit(self.limit[frames]) if np.ndim(self.limit) else self

    def _reduction(self) -> np.ufunc | None:
        if self.statement.scope == "phase":  # It holds at every instant, so the tightest counts.
            return np.maximum if self.statement.is_floor else np.minimum
        return None if self.statement.per_second else np.add

    def __call__(self, view: Any) -> Any:
        """Return the cvxpy constraints."""
        import cvxpy as cp

        horizon, (field, _, scope, _, per_second) = horizon_of(view), self.statement
        limit, length, value = self.on(horizon).limit, horizon.length, _field(view, field)
        if scope in ("end", "cycle"):
            value = value[-1] - value[0] if scope == "cycle" else value[-1]
        elif scope == "total":
            value = value.sum() / horizon.total_time if per_second else value.sum()
        elif field == "level" and (scope == "frame" or horizon.interleaved):
            value = value[1:]
        elif scope == "phase":
            value = view.phase_level if field == "level" else value
            limit = np.outer(horizon.by_frame(limit), np.ones(value.shape[1]))
            limit = cp.multiply(limit, view.duration) if per_second else limit
        else:
            if per_second and self.statement.is_floor and horizon.least is not None:
                length = horizon.least.length
            value = value.sum(axis=1) if value.ndim > 1 else value
            limit = horizon.by_frame(limit) * (length if per_second else 1.0)
            if scope == "so far":
                value, limit = value.cumsum(), np.cumsum(limit)
            else:
                sums = _window_sums(horizon.frames, self.window)
                value, limit = sums @ value, sums @ limit
        constraint = value >= limit if self.statement.is_floor else value <= limit
        if self.deadline is None:
            return constraint
        due = np.concatenate([np.zeros(min(self.deadline, horizon.frames)), limit])
        return [constraint, value >= due[: horizon.frames]]


@dataclass(frozen=True, eq=False, repr=False)
class Objective(ReadyMade):
    """A ready-made objective, in bits: a reduction of the frames' bits, less their wear.

    Attributes:
        reduction: The "sum", the "min" or the "geometric mean" of the frames' bits.
        words: What it is called in a title or a summary.
    """

    reduction: Literal["sum", "min", "geometric mean"]
    words: str

    @property
    def weights(self) -> PerFrame:
        """What each frame's bits count for in the sum."""
        return self.arguments.get("weights", 1.0)

    @property
    def wear(self) -> float:
        """What each joule drawn from the cell takes from the sum, bit/J."""
        return self.arguments.get("cost", 0.0)

    def __call__(self, view: Any) -> Any:
        """Return the expression to maximise."""
        import cvxpy as cp

        if self.reduction != "sum":
            least = self.reduction == "min"
            return view.frame_bits.min() if least else cp.geo_mean(view.frame_bits, approx=False)
        horizon = horizon_of(view)
        total = horizon.by_frame(self.on(horizon).weights) @ view.frame_bits
        return total - self.wear * view.drawn.sum() if self.wear else total


class OnHorizon:
    """The base of a view, through which a ready-made rule finds the frames that it is stated on."""

    _horizon: Horizon

    def __init__(self, horizon: Horizon) -> None:
        vars(self).update(_horizon=horizon)


def horizon_of(view: OnHorizon) -> Horizon:
    """Return the horizon of a view."""
    return view._horizon


def _field(view: Any, name: str) -> Any:
    if name == "base_bits":
        return view.sent_bits[:, :1]
    return getattr(view, "phase_radiated" if name == "radiated" else name)


def _window_sums(frames: int, window: int) -> Any:
    """Return the sparse matrix that sums each `window` frames in turn; the last may have fewer."""
    from scipy import sparse

    frame = np.arange(frames)
    return sparse.csr_array((np.ones(frames), (frame // min(window, frames), frame)))
