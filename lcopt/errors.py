"""The exceptions and warnings that lcopt raises."""


class LcoptError(Exception):
    """Base of every error that lcopt raises on purpose."""


class InputError(LcoptError, ValueError):
    """Bad input. The message names the field, the value and the remedy."""


class UnsupportedError(InputError):
    """A method cannot take this valid instance. The message names one that can."""


class InfeasibleError(LcoptError):
    """No schedule satisfies the rules, or the node cannot carry its sleep load.

    Attributes:
        conflict: For a small set of rules that cannot hold together, how far each must be
            relaxed, by name and in the rule's own units. That amount is enough, unless the message
            gives it as "at least".
        frame: The first frame that fails, counted from 0; None if no one frame does.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), sleep_power=1.0)
        >>> try:
        ...     lcopt.solve(link, [2.5, 0.0, 0.0])
        ... except lcopt.InfeasibleError as error:
        ...     print(error.frame)
        2
    """

    def __init__(
        self, message: str, conflict: dict[str, float] | None = None, frame: int | None = None
    ) -> None:
        super().__init__(message)
        self.frame = frame
        self.conflict = dict(conflict or {})


class SolverError(LcoptError, RuntimeError):
    """No method found a feasible schedule, though one may exist."""


class UncertifiedWarning(UserWarning):
    """The schedule is feasible, but it is not proven to be within the tolerance of the optimum."""
