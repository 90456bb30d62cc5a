"""How one point of a sweep is run, and what its result holds."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from lcopt.errors import InfeasibleError, InputError, UncertifiedWarning
from lcopt.fast.method import warm_up
from lcopt.offline import solve
from lcopt.online.laws import HarvestModel, outline
from lcopt.sweeps.grid import Grid
from lcopt.system.harvest import Trace
from lcopt.system.instance import Instance
from lcopt.system.link import Link
from lcopt.system.packets import Packets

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


def blank_result(grid: Grid) -> Result:
    """Return the columns of this sweep's results, with nothing in them."""
    demands = bool(grid.options) or any(_has_load(link) for link in grid.links)
    shortfalls = SHORTFALLS if grid.has_policies and demands else ()
    return {**BLANK, **dict.fromkeys(shortfalls, math.nan)}


def is_answer(result: Result) -> bool:
    """Whether a point needs no other try. That it is infeasible is an answer too."""
    return result["error"] is None or result["infeasible"]


def failure(cause: str) -> Result:
    """Return the result of a point that failed."""
    return {"error": cause}


def deadly(deaths: int) -> Result:
    """Return the result of a point that ended every worker that took it."""
    return failure(f"{deaths} workers died on this point; it crashes, or needs too much memory.")


def describe(error: BaseException) -> str:
    """Return an exception as one text, with its type."""
    return f"{type(error).__name__}: {error}"


def pack(grid: Grid) -> bytes:
    """Return `grid` as a pickle for this run's own workers, lambdas included."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(grid))
    except Exception as error:
        raise InputError(
            f"This sweep cannot be sent to a worker ({describe(error)}). Keep open files and "
            "locks out of its functions, or use workers=1."
        ) from None


def compile_for(grid: Grid) -> None:
    """Compile the fast method, so that "auto" chooses the same way in every process."""
    if grid.runs.keys() & {"auto", "fast"}:
        warm_up()


class Runner:
    """Runs points in one process. Seeds that follow one another share a shipped policy."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._built_for: int | None = None
        self._policy: Any = None

    def run(self, point: int) -> Result:
        """Return the result of `point`. One that raises gets its error as its result."""
        compile_for(self._grid)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UncertifiedWarning)  # The table says it.
                return self._result(point)
        except InfeasibleError as error:
            return {"error": describe(error), "infeasible": True}
        except (Exception, SystemExit) as error:
            return failure(describe(error))

    def _result(self, point: int) -> Result:
        grid = self._grid
        setting, name, seed = grid.locate(point)
        if isinstance(setting.link, str):
            return failure(setting.link)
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
        figures = {key: float(getattr(run, key)) for key in ("bits", "average_rate")}
        if grid.options or _has_load(link):
            figures |= {key: float(getattr(run, key)) for key in SHORTFALLS}
        return {**figures, "objective": figures["bits"]}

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
        return instance.link, _scaled(instance.source, scale), law


def _scaled(harvest: Trace | Packets, scale: float) -> Trace | Packets:
    if isinstance(harvest, Packets):
        return Packets(harvest.energy * scale, harvest.times, harvest.end, harvest.start)
    return Trace(harvest.power * scale, harvest.step, harvest.start)


def _has_load(link: Link) -> bool:
    return not isinstance(link.sleep_power, float) or link.sleep_power > 0


def _takes_constraints(maker: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(maker).parameters.values()
    except (TypeError, ValueError):
        return False
    return any(each.name == "constraints" or each.kind is each.VAR_KEYWORD for each in parameters)
