"""Check the arguments of `sweep`, before any work starts, and make them a plan."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.offline import METHODS
from lcopt.online.harvest_models import HarvestModel
from lcopt.sweeps.axes import HARVEST_SCALE, Axes, builder, grid, read_axes
from lcopt.sweeps.grid import BLANK, Plan, Setting, describe
from lcopt.system import checks
from lcopt.system.harvest import Trace, as_trace
from lcopt.times.series import timed_power

MOST_POINTS = 1_000_000


def make_plan(
    link: Any,
    harvest: Any,
    vary: Any,
    *,
    methods: Any,
    policies: Any,
    seeds: Any,
    frames: Any,
    options: Mapping[str, Any],
) -> Plan:
    """Return the plan of a sweep. `options` are the keywords of `solve` that the user set."""
    axes, runs = read_axes(vary), _runs(methods, policies)
    for name in axes.keys() & {"method", "seed", *BLANK}:
        raise InputError(f"vary has {name!r}, which is a column of the results; rename it.")
    if options and any(maker is not None for maker in runs.values()):
        raise InputError(
            f"Online policies cannot honour {' or '.join(options)}; sweep them in a call without."
        )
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
    return Plan(
        settings=_settings(link, axes),
        runs=runs,
        seeds=seeds,
        harvest=harvest,
        frames=frames,
        options=options,
    )


def _settings(link: Any, axes: Axes) -> list[Setting]:
    build, settings, errors = builder(link, axes), [], []
    for labels, values in grid(axes):
        try:
            scale = checks.number(HARVEST_SCALE, values.pop(HARVEST_SCALE, 1.0))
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
    trace = as_trace(harvest, None)
    if isinstance(harvest, Trace):
        return Trace(trace.power, trace.step, trace.start)  # Its notes decide no result.
    return harvest if timed_power(harvest, None) else trace.power


def _check_size(points: int) -> None:
    if points > MOST_POINTS:
        raise InputError(
            f"This sweep has at least {points:,} points, above the limit of {MOST_POINTS:,}; "
            "give fewer values, or split it."
        )
