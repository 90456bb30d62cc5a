"""Check the arguments of `sweep`, before any work starts, and make them a grid."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from lcopt import units
from lcopt.errors import InputError
from lcopt.offline import METHODS
from lcopt.online.laws import HarvestModel
from lcopt.sweeps.axes import AREA, HARVEST_SCALE, Axes, builder, combinations, read_axes
from lcopt.sweeps.grid import Grid, Setting
from lcopt.sweeps.points import BLANK, SHORTFALLS, describe
from lcopt.system import checks
from lcopt.system.harvest import Trace, as_trace
from lcopt.system.packets import Packets
from lcopt.times.series import timed_power

MOST_POINTS = 1_000_000


def make_grid(
    link: Any,
    harvest: Any,
    vary: Any,
    *,
    methods: Any,
    policies: Any,
    seeds: Any,
    frames: Any,
    options: Mapping[str, Any],
    area: float | None,
) -> Grid:
    """Return the grid of a sweep. `options` are the keywords of `solve` that the user set."""
    axes, runs = read_axes(vary), _runs(methods, policies)
    for name in axes.keys() & {"method", "seed", *BLANK, *SHORTFALLS}:
        raise InputError(f"vary has {name!r}, which is a column of the results; rename it.")
    if any(maker is not None for maker in runs.values()):
        _check_for_policies(options)
    if isinstance(harvest, HarvestModel):
        if frames is None:
            raise InputError("frames is missing; say how long a trace to draw from the model.")
        frames, seeds = checks.count("frames", frames), _seeds(1 if seeds is None else seeds)
    elif seeds is not None or frames is not None:
        raise InputError(
            "seeds and frames draw traces from a model, but this harvest is one known trace; "
            "give a HarvestDistribution or a MarkovHarvest, or leave them out."
        )
    else:
        harvest, seeds = _known(harvest), (None,)
    _check_size(math.prod(map(len, axes.values())) * len(runs) * len(seeds))
    return Grid(
        settings=_settings(link, axes, area),
        runs=runs,
        seeds=seeds,
        harvest=harvest,
        frames=frames,
        options=options,
    )


def _check_for_policies(options: Mapping[str, Any]) -> None:
    from lcopt.online.node import checked_rules

    checked_rules(options.get("constraints"))
    if offline := [name for name in options if name != "constraints"]:
        raise InputError(
            f"Online policies cannot honour {' or '.join(offline)}; sweep them in a call without."
        )


def _settings(link: Any, axes: Axes, area: float | None) -> list[Setting]:
    scaling = (HARVEST_SCALE,) if area is None else (HARVEST_SCALE, AREA)
    panel = None if area is None else checks.number(AREA, area, "m^2", positive=True)
    build = builder(link, {name: axes[name] for name in axes if name not in scaling})
    settings, errors = [], []
    for labels, values in combinations(axes):
        try:
            scale = checks.number(HARVEST_SCALE, values.pop(HARVEST_SCALE, 1.0))
            if panel is not None and AREA in values:
                tried = units.quantity(AREA, values.pop(AREA), "m^2")
                scale *= checks.number(AREA, tried, "m^2") / panel
            settings.append(Setting(labels, build(**values), scale))
        except Exception as error:
            errors.append(error)
            settings.append(Setting(labels, describe(error)))
    if len(errors) == len(settings):
        raise InputError(f"No values of this sweep make a link. {errors[0]}") from errors[0]
    return settings


def _runs(methods: Any, policies: Any) -> dict[str, Any]:
    runs: dict[str, Any] = {checks.choice("methods", m, METHODS): None for m in _listed(methods)}
    named = policies if isinstance(policies, Mapping) else {p: p for p in _listed(policies)}
    for name, maker in named.items():
        if not isinstance(name, str) or name in runs:
            raise InputError(
                f"policies has {name!r}; give names, or a dict of new names to functions that "
                "build a policy from (link, harvest)."
            )
        if not callable(maker):
            from lcopt.online.catalogue import POLICY_NAMES

            checks.choice("policies", maker, POLICY_NAMES)
        runs[name] = maker
    if not runs:
        raise InputError("methods and policies are both empty; give at least one.")
    return runs


def _listed(names: Any) -> list[Any]:
    if names is None:
        return []
    return [names] if isinstance(names, str) or not np.iterable(names) else list(names)


def _seeds(seeds: Any) -> tuple[int, ...]:
    if isinstance(seeds, numbers.Real):
        count = checks.count("seeds", seeds)
        _check_size(count)
        return tuple(range(count))
    listed = tuple(checks.count("seeds", seed, least=0) for seed in _listed(seeds))
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"seeds is {seeds!r}; give a count, or a list of different seeds.")
    return listed


def _known(harvest: Any) -> Any:
    """Return a checked harvest in a form that each point can put on its own frames."""
    # Notes decide no result, so they are dropped before the harvest is hashed.
    if isinstance(harvest, Packets):
        return Packets(harvest.energy, harvest.times, harvest.end, harvest.start)
    trace = as_trace(harvest, None)
    if isinstance(harvest, Trace):
        return Trace(trace.power, trace.step, trace.start)
    return harvest if timed_power(harvest, None) else trace.power


def _check_size(points: int) -> None:
    if points > MOST_POINTS:
        raise InputError(
            f"This sweep has at least {points:,} points, above the limit of {MOST_POINTS:,}; "
            "give fewer values, or split it."
        )
