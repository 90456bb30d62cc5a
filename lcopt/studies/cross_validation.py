"""Check any scheduling algorithm against the proven optimum, and shrink its worst failure."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from lcopt.errors import InputError
from lcopt.files.atomic import PathLike, check_target
from lcopt.offline import METHODS
from lcopt.results.solution import TOLERANCE
from lcopt.studies.random_instances import Ranges
from lcopt.studies.shrinking import shrink as shrink_failure
from lcopt.studies.trials import FAILURES, OUTCOMES, Algorithm, Trial, percent, run_trial
from lcopt.system import checks
from lcopt.system.link import Link
from lcopt.system.rate import SnrGap

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

COUNT = 200

#: Declined instances are replaced, until this many times `count` have been drawn.
_MOST_DRAWS = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class CrossValidation:
    """What `cross_validate` found. Print it for a table.

    Attributes:
        name: The algorithm's name.
        trials: One for each instance, in order, with its `link`, `harvest`, `outcome`, `bits`,
            `optimum`, `loss` and `message`.
        worst: The gravest failure: a crash, else an infeasible schedule, else the greatest loss.
            None if there is none.
        counterexample: That failure after shrinking.
        tolerance: The relative loss that still counts as optimal.
    """

    name: str
    trials: tuple[Trial, ...]
    worst: Trial | None
    counterexample: Trial | None
    tolerance: float

    @property
    def counts(self) -> dict[str, int]:
        """How many were optimal, short, infeasible, crashed, declined and unproven."""
        outcomes = [trial.outcome for trial in self.trials]
        return {outcome: outcomes.count(outcome) for outcome in OUTCOMES}

    @property
    def passed(self) -> bool:
        """Whether the algorithm took at least one instance, and was optimal on all it took."""
        counts = self.counts
        return 0 < counts["optimal"] == len(self.trials) - counts["declined"]

    @property
    def worst_loss(self) -> float | None:
        """The greatest relative loss of a feasible schedule; None if there was none."""
        return max((trial.loss for trial in self.trials if trial.loss is not None), default=None)

    def to_frame(self) -> "pd.DataFrame":
        """Return a table with one row for each instance, in SI units."""
        import pandas as pd

        return pd.DataFrame(map(_row, self.trials)).rename_axis("instance")

    def plot(
        self,
        path: PathLike | None = None,
        *,
        width: str | float | None = None,
        axes: Any = None,
        footnote: bool = True,
    ) -> "Figure":
        """Draw the outcomes and the losses, in two panels, as `Solution.plot` draws."""
        from lcopt.plots.style import Canvas
        from lcopt.studies.loss_plot import plot_losses

        canvas = Canvas(width, axes, footnote)
        return plot_losses({self.name: self.trials}, self.tolerance, path, canvas)

    def __repr__(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        lines = [f"{self.name}: {verdict}"]
        for outcome, count in self.counts.items():
            if count or outcome in ("optimal", *FAILURES):
                lines.append(f"  {outcome:<10} {count:>6,}")
            if count and outcome == "short":
                lines[-1] += f"  worst loss {percent(self.worst_loss or 0.0)}"
        if self.counterexample:
            found = self.counterexample
            lines.append(f"Counterexample, {found.outcome}: {found.message}")
            lines += [f"  {label:<14} {text}" for label, text in describe_instance(found)]
        elif not self.passed:
            unproven = [trial for trial in self.trials if trial.outcome == "unproven"]
            lines.append(f"No verdict: {(unproven or self.trials)[0].message}")
        return "\n".join(lines)


def cross_validate(
    algorithm: Algorithm,
    instances: Iterable[Any] | None = None,
    *,
    count: int | None = None,
    seed: int = 0,
    ranges: Mapping[str, Any] | None = None,
    tolerance: float = TOLERANCE,
    method: str = "auto",
    shrink: bool = True,
    save: PathLike | None = None,
) -> CrossValidation:
    """Run an algorithm on many instances, replay each result and compare it with the optimum.

    Args:
        algorithm: A function of a `Link` and the harvest, W, shape (K,). It returns a `Schedule`,
            or something that has a `.schedule`. It may raise `UnsupportedError` to decline.
        instances: Pairs of (link, harvest), or scenarios. By default they are drawn at random.
        count: How many random instances to judge; 200 by default. One that is declined is
            replaced, up to 20 times as many draws in all.
        seed: Fixes the draws. A greater count only adds instances.
        ranges: Changes to what is drawn, by name and in SI units: a fixed value, a tuple
            (low, high), or a list of those to choose among. The names are strategy, timing,
            frames, states, gain, harvest, circuit_power, resistance, voltage, losses, capacity,
            initial, frame_length, bandwidth and noise_density.
        tolerance: The relative loss that still counts as optimal.
        method: The method of `lcopt.solve` that finds the optimum.
        shrink: Whether to simplify the worst failure, within the ranges. It takes at most 400
            more runs of the algorithm.
        save: Where to write the counterexample as a scenario, if there is one.
    """
    if not callable(algorithm):
        raise InputError(f"algorithm is {algorithm!r}; give a function of a link and a harvest.")
    tolerance = checks.fraction("tolerance", tolerance, positive=True)
    method, shrink = checks.choice("method", method, METHODS), checks.flag("shrink", shrink)
    run = partial(run_trial, algorithm, method=method, tolerance=tolerance)
    cases: Iterable[tuple[Link, Any]]
    inputs: list[PathLike] = []
    if instances is None:
        space, seed = Ranges(ranges), checks.count("seed", seed, least=0)
        count = COUNT if count is None else checks.count("count", count)
        cases = (space.draw(seed, index) for index in range(_MOST_DRAWS * count))
    elif count is None and ranges is None:
        cases, inputs = _given(instances)
    else:
        raise InputError("count and ranges are for random instances; leave out them or instances.")
    if save is not None:
        check_target(save, inputs)

    trials = tuple(_until_taken((run(*case) for case in cases), count))
    worst = found = max((trial for trial in trials if trial.failed), key=_gravity, default=None)
    if worst and shrink:
        found = shrink_failure(worst, run, space.admit if instances is None else lambda *_: True)
    if found and save is not None:
        from lcopt.files.scenario import write_scenario

        write_scenario(save, found.link, found.harvest)
    return CrossValidation(
        name=_name(algorithm), trials=trials, worst=worst, counterexample=found, tolerance=tolerance
    )


def assert_optimal(
    algorithm: Algorithm, instances: Iterable[Any] | None = None, **options: Any
) -> CrossValidation:
    """Call `cross_validate` with these arguments, as a test for pytest or unittest.

    Raises:
        AssertionError: It did not pass. The message holds the table and the counterexample.
    """
    __tracebackhide__ = True  # pytest then points at the caller's line.
    result = cross_validate(algorithm, instances, **options)
    if not result.passed:
        raise AssertionError(repr(result))
    return result


def describe_instance(trial: Trial) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for each part of a trial's instance."""
    link, battery = trial.link, trial.link.battery
    yield "link", f"{link.strategy}, {link.timing}, frames of {link.frame_length:g} s"
    yield "harvest", f"{_listed(trial.harvest.tolist())} W"
    yield "gains", _listed(link.channel.gains.tolist())
    yield "probabilities", _listed(link.channel.probabilities.tolist())
    yield "circuit power", f"{link.circuit_power:g} W"
    yield "battery", f"{battery.initial:g} of {battery.capacity:g} J, {battery.losses!r}"
    yield "noise", f"{link.noise_density:g} W/Hz over {link.bandwidth:g} Hz"
    if link.rate_function != SnrGap():
        yield "rate function", repr(link.rate_function)


def _listed(values: list[float]) -> str:
    rest = f" and {len(values) - 12:,} more" if len(values) > 12 else ""
    return ", ".join(f"{value:g}" for value in values[:12]) + rest


def _given(instances: Any) -> tuple[list[tuple[Link, Any]], list[PathLike]]:
    """Return a user's instances as pairs, and the files that they came from."""
    remedy = "give a list of (link, harvest) pairs or of scenarios"
    if not isinstance(instances, Iterable) or isinstance(instances, str):
        raise InputError(f"instances is {instances!r}; {remedy}.")
    cases: list[tuple[Link, Any]] = []
    inputs: list[PathLike] = []
    for index, item in enumerate(instances):
        if hasattr(item, "link") and hasattr(item, "harvest"):
            if any(getattr(item, x, None) for x in ("constraints", "objective", "free_start")):
                raise InputError(
                    f"instances[{index}] has rules or an objective, which an algorithm is not "
                    "shown; remove them, or give (scenario.link, scenario.harvest)."
                )
            cases.append((item.link, item.harvest))
            inputs += getattr(item, "inputs", ())
        elif isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[0], Link):
            cases.append((item[0], item[1]))
        else:
            raise InputError(f"instances[{index}] is of type {type(item).__name__}; {remedy}.")
    if not cases:
        raise InputError(f"instances is empty; {remedy}.")
    return cases, inputs


def _until_taken(trials: Iterable[Trial], count: int | None) -> Iterator[Trial]:
    taken = 0
    for trial in trials:
        yield trial
        taken += trial.outcome != "declined"
        if taken == count:
            return


def _gravity(trial: Trial) -> tuple[int, float]:
    return FAILURES.index(trial.outcome), trial.loss or 0.0


def _name(algorithm: Any) -> str:
    while isinstance(algorithm, partial):
        algorithm = algorithm.func
    return str(getattr(algorithm, "__name__", type(algorithm).__name__))


def _row(trial: Trial) -> dict[str, Any]:
    link = trial.link
    return {
        **{name: getattr(trial, name) for name in ("outcome", "loss", "bits", "optimum")},
        **{name: getattr(link, name) for name in ("strategy", "timing", "circuit_power")},
        "frames": trial.harvest.size,
        "states": link.channel.gains.size,
        "mean_harvest": float(trial.harvest.mean()),
        "capacity": link.battery.capacity,
        "initial": link.battery.initial,
        "losses": repr(link.battery.losses),
        "message": trial.message,
    }
