"""The points of a sweep: which there are, how one is run, and what its result holds.

There is a point for every setting, with every method or policy and every seed.
"""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

from lcopt.check.claims import TOLERANCE
from lcopt.check.sizes import scaled
from lcopt.errors import InfeasibleError, UncertifiedWarning
from lcopt.files.records import version_for
from lcopt.kernels.instance import Instance
from lcopt.methods.fast.method import warm_up
from lcopt.offline import solve
from lcopt.online.laws import HarvestModel, RandomPackets, outline
from lcopt.sweeps.digest import Digest, digest, is_repr
from lcopt.system.harvest import Trace
from lcopt.system.link import Link
from lcopt.system.packets import Packets
from lcopt.times.series import elapsed_before, timed_power

#: What is known of a point, by column. Columns that it lacks are as in `BLANK`.
Result = dict[str, Any]
#: A point's number, and its result.
Outcome = tuple[int, Result]

_FIGURES = ("bits", "average_rate", "objective", "upper_bound", "gap")
#: What a policy can fall short by. Only a sweep in which one can has these columns.
SHORTFALLS = ("unserved_energy", "missed_bits")
#: The columns of a result, as they stand where there is nothing to put in them.
BLANK: Mapping[str, Any] = {
    **dict.fromkeys(_FIGURES, math.nan),
    "certified": False,
    "error": None,
    "infeasible": False,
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


@dataclass(frozen=True, eq=False)
class Grid:
    """All that decides a sweep's results. Points count through seeds, then runs, then settings.

    Attributes:
        settings: The combinations of the varied values.
        runs: By name, None for an offline method, and for a policy its name or its factory.
        seeds: The seeds of the traces, or (None,) for a known harvest.
        harvest: Powers in W, a trace, a Series in time, packets, or the model that traces are
            drawn from.
        frames: The length of a drawn trace.
        options: The keywords of `solve` that are set.
    """

    settings: Sequence[Setting]
    runs: Mapping[str, str | Callable[..., Any] | None]
    seeds: Sequence[Any]
    harvest: Any
    frames: Any
    options: Mapping[str, Any]

    def __len__(self) -> int:
        return len(self.settings) * len(self.runs) * len(self.seeds)

    @property
    def links(self) -> list[Link]:
        """The link of each setting that makes one."""
        return [each.link for each in self.settings if isinstance(each.link, Link)]

    @property
    def has_policies(self) -> bool:
        """Whether any run is of an online policy."""
        return any(maker is not None for maker in self.runs.values())

    @property
    def version(self) -> int:
        """The oldest version of the store that can hold this sweep."""
        new = (self.has_policies and self.options) or isinstance(self.harvest, RandomPackets)
        least = 2 if new else 1
        return max(least, *(version_for(link, self.harvest) for link in self.links))

    @cached_property
    def blank(self) -> Result:
        """The columns of this sweep's results, with nothing in them."""
        falls_short = self.has_policies and any(map(self.can_fall_short, self.links))
        return {**BLANK, **dict.fromkeys(SHORTFALLS if falls_short else (), math.nan)}

    def can_fall_short(self, link: Link) -> bool:
        """Whether a policy on `link` has rules to keep or a load to carry."""
        return bool(self.options) or not isinstance(link.sleep_power, float) or link.sleep_power > 0

    def compile(self) -> None:
        """Compile the fast method, so that "auto" chooses the same way in every process."""
        if self.runs.keys() & {"auto", "fast"}:
            warm_up()

    def locate(self, point: int) -> tuple[Setting, str, Any]:
        """Return a point's setting, the name of its method or policy, and its seed."""
        rest, seed = divmod(point, len(self.seeds))
        setting, run = divmod(rest, len(self.runs))
        return self.settings[setting], list(self.runs)[run], self.seeds[seed]

    def labels(self, point: int) -> dict[str, Any]:
        """Return the columns that say which point this is."""
        setting, name, seed = self.locate(point)
        return {**setting.labels, "method": name} | ({} if seed is None else {"seed": seed})

    def fingerprint(self) -> Digest:
        """Return a hash that differs between any two sweeps whose results could differ."""
        settings = [(s.labels, isinstance(s.link, Link) and s.link, s.scale) for s in self.settings]
        harvest: Any = self.harvest
        if timed := timed_power(harvest, None):
            harvest = (timed[0].edges, timed[0].start, timed[1])
            # A series on the link is aligned with the harvest's own elapsed time.
            if self.version > 1:
                harvest += (elapsed_before(self.harvest),)
        found = digest((settings, self.runs, self.seeds, harvest, self.frames, self.options))
        reprs = any(is_repr(label) for each in self.settings for label in each.labels.values())
        return found._replace(revised=found.revised or reprs)

    def batches(self, points: Iterable[int], most: int) -> list[list[int]]:
        """Group `points` by the policy that they share, so that it is built once for `most`."""
        result = []
        for _, members in groupby(points, lambda point: point // len(self.seeds)):
            alike = list(members)
            size = most if isinstance(self.runs[self.locate(alike[0])[1]], str) else 1
            result += [alike[start : start + size] for start in range(0, len(alike), size)]
        return result


def agree(stored: Result, found: Result) -> bool:
    """Whether two answers to one point are the same, as far as their proofs can tell."""
    if stored["error"] is not None or found["error"] is not None:
        return bool(stored["infeasible"] and found["infeasible"])
    gaps = sum(abs(each["gap"]) for each in (stored, found) if math.isfinite(each["gap"]))
    # Under an objective of the user's, two optima may differ in their bits.
    return all(
        math.isclose(stored[key], found[key], rel_tol=TOLERANCE + gaps)
        for key in ("objective", *SHORTFALLS)
        if not math.isnan(stored.get(key, math.nan))
    )


def describe(error: BaseException) -> str:
    """Return an exception as one text, with its type."""
    return f"{type(error).__name__}: {error}"


class Runner:
    """Runs points in one process. Seeds that follow one another share a shipped policy."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._built_for: int | None = None
        self._policy: Any = None

    def run(self, point: int) -> Result:
        """Return the result of `point`. One that raises gets its error as its result."""
        self._grid.compile()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UncertifiedWarning)  # The table says it.
                return self._result(point)
        except InfeasibleError as error:
            return {"error": describe(error), "infeasible": True}
        except (Exception, SystemExit) as error:
            return {"error": describe(error)}

    def _result(self, point: int) -> Result:
        grid = self._grid
        setting, name, seed = grid.locate(point)
        if isinstance(setting.link, str):
            return {"error": setting.link}
        link, harvest, law = self._problem(setting.link, setting.scale, seed)
        maker = grid.runs[name]
        if maker is None:
            solution = solve(link, harvest, name, progress=False, **grid.options)
            figures = {key: float(getattr(solution, key)) for key in _FIGURES}
            return {**figures, "certified": bool(solution.certified)}

        from lcopt.online.catalogue import build_policy
        from lcopt.online.simulator import simulate

        if not isinstance(maker, str):
            # A user's policy may remember things, so no two traces share one.
            rules = grid.options if _takes_constraints(maker) else {}
            self._built_for = None
            self._policy = maker(link, harvest if law is None else law, **rules)
        elif self._built_for != (group := point // len(grid.seeds)):
            self._policy = build_policy(maker, link, harvest, law, **grid.options)
            self._built_for = group
        run = simulate(link, self._policy, harvest, **grid.options)
        keys = ("bits", "average_rate", *(SHORTFALLS if grid.can_fall_short(link) else ()))
        return {key: float(getattr(run, key)) for key in keys} | {"objective": run.bits}

    def _problem(
        self, link: Link, scale: float, seed: Any
    ) -> tuple[Link, Trace | Packets, HarvestModel | None]:
        """Return the link and the scaled harvest on the same frames, and any scaled model."""
        harvest, law = self._grid.harvest, None
        if isinstance(harvest, HarvestModel):
            law, step = harvest.scaled(scale), outline(harvest).step
            if link.frame_length is None:
                link = dataclasses.replace(link, frame_length=step or 1.0)
            harvest = harvest.sample(self._grid.frames, seed=seed)
            if not isinstance(harvest, Packets):
                harvest, scale = Trace(harvest * scale, step or link.frame_length), 1.0
        instance = Instance.of(link, harvest)
        return instance.link, scaled(instance.source, scale), law


def _takes_constraints(maker: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(maker).parameters.values()
    except (TypeError, ValueError):
        return False
    return any(each.name == "constraints" or each.kind is each.VAR_KEYWORD for each in parameters)
