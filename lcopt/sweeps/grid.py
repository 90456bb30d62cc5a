"""The points of a sweep, and how one of them is run."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from lcopt.errors import InputError, UncertifiedWarning
from lcopt.fast.method import warm_up
from lcopt.offline import solve
from lcopt.online.harvest_models import HarvestModel
from lcopt.sweeps.digest import digest
from lcopt.system.harvest import Trace, as_trace
from lcopt.system.link import Link
from lcopt.times.series import timed_power

Result = dict[str, Any]
#: A point's number, and its result.
Outcome = tuple[int, Result]

#: The columns of a result, as they stand where there is nothing to put in them.
BLANK: Mapping[str, Any] = {
    **dict.fromkeys(("bits", "average_rate", "objective", "upper_bound", "gap"), math.nan),
    "certified": False,
    "error": None,
}


@dataclass(frozen=True)
class Setting:
    """One combination of the varied values.

    Attributes:
        labels: What the table shows for each field.
        link: The link that they make, or why they make none.
        scale: The factor on the harvest.
    """

    labels: Mapping[str, Any]
    link: Link | str
    scale: float = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """All that decides a sweep's results. Points count through seeds, then runs, then settings.

    Attributes:
        settings: The combinations of the varied values.
        runs: By name, None for an offline method, and for a policy its name or its factory.
        seeds: The seeds of the traces, or (None,) for a known harvest.
        harvest: Powers in W, a trace, a Series in time, or the model that traces are drawn from.
        frames: The length of a drawn trace.
        options: The keywords of `solve`.
    """

    settings: Sequence[Setting]
    runs: Mapping[str, str | Callable[..., Any] | None]
    seeds: Sequence[Any]
    harvest: Any
    frames: Any
    options: Mapping[str, Any]

    def __len__(self) -> int:
        return len(self.settings) * len(self.runs) * len(self.seeds)

    def labels(self, point: int) -> dict[str, Any]:
        """Return the columns that say which point this is."""
        setting, name, seed = self._locate(point)
        return {**setting.labels, "method": name} | ({} if seed is None else {"seed": seed})

    def fingerprint(self) -> str:
        """Return a hash that differs between any two sweeps whose results could differ."""
        settings = [(s.labels, isinstance(s.link, Link) and s.link, s.scale) for s in self.settings]
        harvest = self.harvest
        if timed := timed_power(harvest, None):
            harvest = (timed[0].edges, timed[0].start, timed[1])
        return digest((settings, self.runs, self.seeds, harvest, self.frames, self.options))

    def packed(self) -> bytes:
        """Return the plan as a pickle for this run's own workers, lambdas included."""
        import cloudpickle

        try:
            return bytes(cloudpickle.dumps(self))
        except Exception as error:
            raise InputError(
                f"This sweep cannot be sent to a worker ({describe(error)}). Keep open files and "
                "locks out of its functions, or use workers=1."
            ) from None

    def batches(self, points: Iterable[int], most: int) -> list[list[int]]:
        """Group `points` by the policy that they share, so that it is built once for `most`."""
        result = []
        for _, members in groupby(points, lambda point: point // len(self.seeds)):
            alike = list(members)
            size = most if isinstance(self.runs[self._locate(alike[0])[1]], str) else 1
            result += [alike[start : start + size] for start in range(0, len(alike), size)]
        return result

    def prepare(self) -> None:
        """Compile the fast method, so that "auto" chooses the same way in every process."""
        if not self.options and self.runs.keys() & {"auto", "fast"}:
            warm_up()

    def run(self, batch: Sequence[int]) -> Iterator[Outcome]:
        """Run one of `batches`. A point that raises gets its error as its result."""
        self.prepare()
        built: dict[str, Any] = {}
        for point in batch:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", UncertifiedWarning)  # The table says it.
                    result = self._result(*self._locate(point), built)
            except (Exception, SystemExit) as error:
                result = failure(describe(error))
            yield point, result

    def _locate(self, point: int) -> tuple[Setting, str, Any]:
        rest, seed = divmod(point, len(self.seeds))
        setting, run = divmod(rest, len(self.runs))
        return self.settings[setting], list(self.runs)[run], self.seeds[seed]

    def _result(self, setting: Setting, name: str, seed: Any, built: dict[str, Any]) -> Result:
        link, maker = setting.link, self.runs[name]
        if isinstance(link, str):
            return failure(link)
        law, trace = self._harvest(link, setting.scale, seed)
        if maker is None:
            solution = solve(link, trace, name, progress=False, **self.options)
            numbers = {key: float(getattr(solution, key)) for key in list(BLANK)[:5]}
            return {**BLANK, **numbers, "certified": bool(solution.certified)}

        from lcopt.online.catalogue import build_policy
        from lcopt.online.simulator import simulate

        if not isinstance(maker, str):
            # A user's policy may remember things, so no two traces share one.
            built[name] = maker(link, trace if law is None else law)
        elif name not in built:
            built[name] = build_policy(maker, link, trace, law)
        run = simulate(link, built[name], trace)
        bits = float(run.bits)
        return {**BLANK, "bits": bits, "average_rate": float(run.average_rate), "objective": bits}

    def _harvest(self, link: Link, scale: float, seed: Any) -> tuple[HarvestModel | None, Trace]:
        """Return the scaled model, if there is one, and the scaled trace on the link's frames."""
        if not isinstance(self.harvest, HarvestModel):
            trace = as_trace(self.harvest, link.frame_length)
            return None, Trace(trace.power * scale, trace.step, trace.start)
        step = getattr(self.harvest, "step", None) or link.frame_length or 1.0
        drawn = Trace(self.harvest.sample(self.frames, seed=seed) * scale, step)
        return self.harvest.scaled(scale), as_trace(drawn, link.frame_length)


def failure(cause: str) -> Result:
    """Return the result of a point that failed."""
    return {**BLANK, "error": cause}


def describe(error: BaseException) -> str:
    """Return an exception as one text, with its type."""
    return f"{type(error).__name__}: {error}"
