"""Check any scheduling algorithm against the proven optimum, and shrink its worst failure."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from lcopt.check.claims import TOLERANCE
from lcopt.check.survival import check_alive
from lcopt.errors import InfeasibleError, InputError
from lcopt.kernels.instance import Instance
from lcopt.offline import METHODS, solve
from lcopt.studies.random_instances import HarvestRanges, Ranges
from lcopt.studies.random_instances import shrink as shrink_failure
from lcopt.studies.trials import (
    FAILURES,
    OUTCOMES,
    Algorithm,
    Trial,
    as_scheduler,
    describe_instance,
    name_of,
    own_link,
    percent,
    run_trial,
    table_row,
)
from lcopt.system import checks
from lcopt.system.link import Link
from lcopt.write import PathLike, check_target

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

COUNT = 200

#: The quantiles of the loss that are printed.
QUANTILES = (0.9, 0.99)

#: Instances that are declined or cannot carry their load are replaced, until
#: this many times `count` have been drawn.
_MOST_DRAWS = 20

CORRECTED = "closed-form"

_IDEAL = {"circuit_power": 0.0, "resistance": 0.0}
_LTM = {"strategy": "ltm", "timing": "sequential"}
_LSC = {"strategy": "lsc", "timing": "sequential"}

#: Each of the paper's algorithms by name, with the ranges that it claims.
_CLAIMS: Mapping[str, Mapping[str, Any]] = {
    "theorem_2": {**_LTM, **_IDEAL, "frames": 1},
    "algorithm_1": {**_LTM, "frames": 1},
    "algorithm_2": {**_LTM, "frames": 2},
    "theorem_4": {**_LSC, **_IDEAL, "frames": 1},
    "theorem_5": {**_LSC, "frames": 1},
    "lemma_7": {**_LSC, **_IDEAL},
    "algorithm_3": {**_LSC, "frames": 2},
    CORRECTED: {"frames": [1, 2]},
}


@dataclass(frozen=True, eq=False, kw_only=True)
class CrossValidation:
    """What `cross_validate` found. Print it for a table.

    Attributes:
        name: The algorithm's name.
        trials: One for each instance, in order, with its `link`, `harvest`, `outcome`, `bits`,
            `optimum`, `loss` and `message`.
        worst: The most severe failure: a crash, else an infeasible schedule, else the greatest
            loss. None if there is none.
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
        return max(self._losses, default=None)

    @property
    def mean_loss(self) -> float | None:
        """The mean relative loss of the feasible schedules; None if there was none."""
        return float(np.mean(self._losses)) if self._losses else None

    @property
    def median_loss(self) -> float | None:
        """The median relative loss of the feasible schedules; None if there was none."""
        return self.loss_quantile(0.5)

    def loss_quantile(self, share: float) -> float | None:
        """Return the loss that `share` of the feasible schedules stay within; None likewise."""
        share = checks.fraction("share", share)
        return float(np.quantile(self._losses, share)) if self._losses else None

    @property
    def _losses(self) -> list[float]:
        return [trial.loss for trial in self.trials if trial.loss is not None]

    def to_frame(self) -> "pd.DataFrame":
        """Return a table with one row for each instance, in SI units."""
        import pandas as pd

        return pd.DataFrame(map(table_row, self.trials)).rename_axis("instance")

    def plot(
        self,
        path: PathLike | None = None,
        *,
        width: str | float | None = None,
        axes: Any = None,
        footnote: bool = True,
    ) -> "Figure":
        """Draw the outcomes and the losses, in two panels, as `Solution.plot` draws."""
        from lcopt.plots.cross_validation import plot_losses
        from lcopt.plots.style import Canvas

        canvas = Canvas(width, axes, footnote)
        return plot_losses({self.name: self.trials}, self.tolerance, path, canvas)

    def __repr__(self) -> str:
        lines = [f"{self.name}: {'passed' if self.passed else 'FAILED'}"]
        for outcome, count in self.counts.items():
            if count or outcome in ("optimal", *FAILURES):
                lines.append(f"  {outcome:<10} {count:>6,}")
            if count and outcome == "short":
                lines[-1] += f"  worst loss {percent(self.worst_loss or 0.0)}"
        if any((trial.loss or 0.0) > TOLERANCE for trial in self.trials):
            figures = {"mean": self.mean_loss, "median": self.median_loss}
            figures |= {f"{q:.0%} within": self.loss_quantile(q) for q in QUANTILES}
            listed = ", ".join(f"{name} {percent(x or 0.0)}" for name, x in figures.items())
            lines.append(f"Loss of the {len(self._losses):,} feasible schedules: {listed}")
        if self.counterexample:
            found = self.counterexample
            lines.append(f"Counterexample, {found.outcome}: {found.message}")
            lines += [f"  {label:<14} {text}" for label, text in describe_instance(found)]
        elif not self.passed:
            unproven = [trial for trial in self.trials if trial.outcome == "unproven"]
            lines.append(f"Nothing was decided: {(unproven or self.trials)[0].message}")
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
        algorithm: A function of a `Link` and the harvest, which is W of shape (K,), or `Packets`.
            It returns a `Schedule` or something that has a `.schedule`, and may raise
            `UnsupportedError` to decline. Or an online policy: one that is built is run on its own
            link, with harvests from its own law if it has one. Or a class or a function of `link`
            alone, which builds a policy for each instance.
        instances: Pairs of (link, harvest), or scenarios. By default they are drawn at random.
        count: How many random instances to judge; 200 by default. One that is declined, or
            that cannot carry its sleep load, is replaced, up to 20 times as many draws in all.
        seed: Fixes the draws. A greater count only adds instances.
        ranges: Changes to what is drawn, by name and in SI units: a fixed value, a tuple
            (low, high), or a list of those to choose among. The names are strategy, timing,
            frames, states, gain, harvest, circuit_power, resistance, voltage, losses, capacity,
            initial, frame_length, bandwidth, noise_density, sleep_power, amplifier_efficiency,
            leakage, path_gain, packets, frame_length_by_frame and sleep_power_by_frame. The
            harvest and the last four are drawn for each frame.
        tolerance: The relative loss that still counts as optimal.
        method: The method of `lcopt.solve` that finds the optimum.
        shrink: Whether to simplify the worst failure, within the ranges. It takes at most 400
            more runs of the algorithm.
        save: Where to write the counterexample as a scenario, if there is one.

    Examples:
        >>> import lcopt
        >>> result = lcopt.cross_validate(lcopt.paper.theorem_5, count=30, ranges={"frames": 1})
        >>> result.passed, result.counterexample.outcome
        (False, 'short')
    """
    scheduler, built = as_scheduler(algorithm), own_link(algorithm) is not None
    tolerance = checks.fraction("tolerance", tolerance, positive=True)
    method, shrink = checks.choice("method", method, METHODS), checks.flag("shrink", shrink)
    run = partial(run_trial, scheduler, method=method, tolerance=tolerance)
    cases: Iterable[Instance]
    inputs: list[PathLike] = []
    space = None
    if instances is None:
        space = HarvestRanges(ranges, algorithm) if built else Ranges(ranges)
        count = COUNT if count is None else checks.count("count", count)
        cases = _drawn(space, checks.count("seed", seed, least=0), _MOST_DRAWS * count)
    elif count is None and ranges is None:
        cases, inputs = _given(instances)
    else:
        raise InputError(
            "count and ranges are for random instances, but you gave instances of your own. "
            "Leave out count and ranges to judge yours, or leave out instances to draw them."
        )
    if save is not None:
        check_target(save, inputs)

    trials, taken = [], 0
    for trial in map(run, cases):
        trials.append(trial)
        taken += trial.outcome != "declined"
        if taken == count:
            break
    worst = found = max((trial for trial in trials if trial.failed), key=_severity, default=None)
    if worst and shrink:
        admit = partial(_admit, space=space, link=worst.link if built else None)
        found = shrink_failure(worst, run, admit)
    if found and save is not None:
        from lcopt.files.scenario import write_scenario

        write_scenario(save, found.link, found.source)
    return CrossValidation(
        name=name_of(algorithm),
        trials=tuple(trials),
        worst=worst,
        counterexample=found,
        tolerance=tolerance,
    )


def assert_optimal(
    algorithm: Algorithm, instances: Iterable[Any] | None = None, **options: Any
) -> CrossValidation:
    """Call `cross_validate` with these arguments, as a test for pytest or unittest.

    Raises:
        AssertionError: It did not pass. The message holds the table and the counterexample.

    Examples:
        >>> import lcopt
        >>> ideal = {"strategy": "lsc", "frames": 1, "circuit_power": 0, "resistance": 0}
        >>> lcopt.assert_optimal(lcopt.paper.theorem_4, count=10, ranges=ideal).passed
        True
    """
    __tracebackhide__ = True  # pytest then points at the caller's line.
    result = cross_validate(algorithm, instances, **options)
    if not result.passed:
        raise AssertionError(repr(result))
    return result


def _drawn(space: Ranges, seed: int, draws: int) -> Iterator[Instance]:
    """Yield those of the first `draws` instances in which the node can stay alive."""
    found = False
    for index in range(draws):
        if _stays_alive(instance := Instance.of(*space.draw(seed, index))):
            found = True
            yield instance
    if not found:
        raise InputError(
            f"None of {draws:,} random nodes can carry its sleep load. In the ranges, lower "
            "sleep_power or leakage, or raise initial, capacity or the harvest."
        )


def _stays_alive(instance: Instance) -> bool:
    try:
        check_alive(instance)
    except InfeasibleError:
        return False
    return True


def _admit(instance: Instance, space: Ranges | None, link: Link | None) -> bool:
    """Whether shrinking may try `instance`: it keeps to the ranges and to a policy's `link`."""
    within = (space is None or space.admit(instance)) and link in (None, instance.link)
    return within and _stays_alive(instance)


def _given(instances: Any) -> tuple[list[Instance], list[PathLike]]:
    """Return a user's instances, checked, and the files that they came from."""
    remedy = "give a list of (link, harvest) pairs or of scenarios"
    if not isinstance(instances, Iterable) or isinstance(instances, str):
        raise InputError(f"instances is {instances!r}; {remedy}.")
    cases: list[Instance] = []
    inputs: list[PathLike] = []
    for index, item in enumerate(instances):
        if hasattr(item, "link") and hasattr(item, "harvest"):
            objective = getattr(item, "objective_function", getattr(item, "objective", None))
            if objective or any(getattr(item, x, None) for x in ("constraints", "free_start")):
                raise InputError(
                    f"instances[{index}] has rules or an objective, which an algorithm is not "
                    "shown; remove them, or give (scenario.link, scenario.harvest)."
                )
            cases.append(_checked(index, item.link, item.harvest))
            inputs += getattr(item, "inputs", ())
        elif isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[0], Link):
            cases.append(_checked(index, *item))
        else:
            raise InputError(f"instances[{index}] is of type {type(item).__name__}; {remedy}.")
    if not cases:
        raise InputError(f"instances is empty; {remedy}.")
    return cases, inputs


def _checked(index: int, link: Link, harvest: Any) -> Instance:
    instance = Instance.of(link, harvest)
    try:
        check_alive(instance)
    except InfeasibleError as error:
        error.args = (f"instances[{index}] has no feasible schedule to compare with. {error}",)
        raise
    return instance


def _severity(trial: Trial) -> tuple[int, float]:
    return FAILURES.index(trial.outcome), trial.loss or 0.0


def check_paper(
    instances: list[Any] | None = None, *, ranges: Mapping[str, Any] | None = None, **options: Any
) -> Iterator[CrossValidation]:
    """Yield the `cross_validate` of each printed algorithm, and last of the corrected method.

    `ranges` take precedence over an algorithm's own.
    """
    from lcopt import paper

    for name, claimed in _CLAIMS.items():
        algorithm = partial(solve, method=name) if name == CORRECTED else getattr(paper, name)
        drawn = {**claimed, **(ranges or {})} if instances is None else ranges
        result = cross_validate(algorithm, instances, ranges=drawn, **options)
        yield replace(result, name=name)
