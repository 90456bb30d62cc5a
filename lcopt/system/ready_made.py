"""A ready-made rule or objective as a value that says what it is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lcopt.system.per_frame import key


@dataclass(frozen=True, eq=False, repr=False)
class ReadyMade:
    """What a factory of `lcopt.rules` or `lcopt.objectives` returns. Call it on a view.

    Calling the factory named `kind` with `arguments` makes an equal value, which is how a saved
    one is read back.

    Attributes:
        kind: The factory's name, such as "peak_power".
        arguments: The factory's checked arguments by name: numbers, None, or arrays by frame.
            A rule's first argument is its limit.
        function: Takes the view and `arguments`, and returns what cvxpy needs.
        unit: The unit of a rule's limit.
    """

    kind: str
    arguments: Mapping[str, Any]
    function: Callable[..., Any]
    unit: str = ""

    def __call__(self, view: Any) -> Any:
        """Return the cvxpy constraints, or the expression to maximise."""
        return self.function(view, **self.arguments)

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
