"""A user's problem, parsed once. Every method takes one, and every claim is about one."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from lcopt.check.limits import Limits, holds_objective, limits_of, place_of
from lcopt.check.physics import Physics
from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.horizon import Horizon
from lcopt.system.link import Link
from lcopt.system.ready_made import ReadyMade, Rule


class Eased(NamedTuple):
    """A user's own rule, each of whose constraints may be broken by `amount`."""

    rule: Callable[..., Any]
    amount: float


class Easing(NamedTuple):
    """How a problem was made from a `stricter` one: its rule `name` gave way by `amount`."""

    stricter: "Problem"
    name: str
    amount: float


@dataclass(frozen=True, eq=False)
class Problem:
    """What is asked. Build it with `Problem.of`.

    Attributes:
        horizon: The node's link and harvest.
        rules: By name. A ready-made one is aligned to the frames.
        objective: What is maximised; None for the total bits.
        free_start: Whether the initial level may be chosen.
        easing: Set by `eased`.
        stated: What the user's functions returned, and other work that is done only once. Problems
            that are made from one another share it.
    """

    horizon: Horizon
    rules: Mapping[str, Any] = field(default_factory=dict)
    objective: Any = None
    free_start: bool = False
    easing: Easing | None = None
    stated: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        link: Link,
        harvest: Any,
        constraints: Any = None,
        objective: Any = None,
        free_start: bool = False,
    ) -> "Problem":
        """Check the arguments of `lcopt.solve` that say what the problem is."""
        horizon, given = Horizon.of(link, harvest), {} if constraints is None else constraints
        if not isinstance(given, Mapping):
            raise InputError(
                f"constraints is a {type(given).__name__}; give a dict that names each rule, such "
                "as {'reserve': lambda v: v.level[-1] >= 0.01}."
            )
        for name in given:
            if not isinstance(name, str):
                raise InputError(f"A rule is named {name!r}; name each rule with a string.")
        rules = {name: aligned(f"Rule {name!r}", rule, horizon) for name, rule in given.items()}
        goal = aligned("The objective", objective, horizon)
        return cls(horizon, rules, goal, checks.flag("free_start", free_start))

    @property
    def custom(self) -> bool:
        """Whether rules, an objective or a free start change the paper's problem."""
        return bool(self.rules) or self.objective is not None or self.free_start

    @property
    def has_own_functions(self) -> bool:
        """Whether a rule or the objective is not ready-made."""
        parts = (*self.rules.values(), self.objective)
        return not all(part is None or isinstance(part, ReadyMade) for part in parts)

    @property
    def fullest_start(self) -> float:
        """The highest initial level, J."""
        battery = self.horizon.link.battery
        return battery.capacity if self.free_start else battery.initial

    @cached_property
    def physics(self) -> Physics:
        """What the checker derives from the horizon."""
        return Physics(self.horizon)

    @cached_property
    def limits(self) -> Limits | None:
        """The rules and the objective as numbers by frame, or None if any of them is more."""
        held = all(map(place_of, self.rules.values())) and holds_objective(self.objective)
        if not held or self.horizon.least is not None:
            return None
        return limits_of(self.horizon, self.rules, self.objective, self.free_start)

    def with_rules(self, rules: Mapping[str, Any], objective: Any = None) -> "Problem":
        """Return the same node under other rules and another objective."""
        return Problem(self.horizon, rules, objective, self.free_start, None, self.stated)

    def unused_name(self, name: str) -> str:
        """Return `name`, marked until no rule has it."""
        return self.unused_name(f"{name}'") if name in self.rules else name

    def only(self, names: Iterable[str]) -> "Problem":
        """Return the question whether the rules `names` can hold."""
        return self.with_rules({name: self.rules[name] for name in names})

    def eased(self, name: str, amount: float) -> "Problem":
        """Return the question whether the rules can hold once rule `name` gives way by `amount`."""
        rule = self.rules[name]
        ready = isinstance(rule, Rule)
        rule = dataclasses.replace(rule, slack=amount) if ready else Eased(rule, amount)
        easier = self.with_rules({**self.rules, name: rule})
        return dataclasses.replace(easier, easing=Easing(self, name, amount))

    def includes(self, other: "Problem") -> bool:
        """Whether every schedule of this problem keeps the rules of `other` too."""
        same = other.horizon is self.horizon and other.free_start == self.free_start
        return same and all(self.rules.get(name) is rule for name, rule in other.rules.items())


def aligned(label: str, part: Any, horizon: Horizon) -> Any:
    """Return a rule or an objective on the frames of `horizon`. `label` names it in errors."""
    try:
        return part.on(horizon) if isinstance(part, ReadyMade) else part
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
