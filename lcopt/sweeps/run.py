"""Solve or simulate a link over a grid of values, on one core, on many or on a cluster.

All arguments are checked before any work starts: which fields vary, and the grid that they make.
"""

import dataclasses
import itertools
import math
import numbers
import sys
import warnings
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import ExitStack, closing
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from lcopt import units
from lcopt.errors import InputError, UncertifiedWarning
from lcopt.files.scenario_battery import Voltages, leakage_rate, power_ratio
from lcopt.offline import METHODS
from lcopt.online.laws import HarvestModel
from lcopt.progress import on_terminal
from lcopt.sweeps.points import BLANK, SHORTFALLS, Grid, Outcome, Result, Runner, Setting, describe
from lcopt.sweeps.store import Store
from lcopt.system import checks
from lcopt.system.harvest import Trace, as_trace
from lcopt.system.link import QUANTITIES, Link
from lcopt.system.packets import Packets
from lcopt.system.rate import SnrGap
from lcopt.times.series import timed_power
from lcopt.write import PathLike

if TYPE_CHECKING:
    import pandas as pd

MOST_POINTS = 1_000_000

#: The fields that scale the harvest, and leave the link as it is.
HARVEST_SCALE, AREA = "harvest_scale", "area"

#: The values of each varied field, by the label that the table shows for them.
Axes = dict[str, dict[Any, Any]]

_PARTS = ("battery", "battery.losses", "rate_function")
_DERIVED = ("snr_gap", "extra_path_loss")

#: The most seeds that run on one build of a policy, as one task of one worker.
_LARGEST_BATCH = 64


def sweep(
    link: Link | Callable[..., Link],
    harvest: Any,
    vary: Mapping[str, Any] | None = None,
    *,
    methods: Iterable[str] = ("auto",),
    policies: Iterable[str] | Mapping[str, Any] = (),
    seeds: int | Iterable[int] | None = None,
    frames: int | None = None,
    constraints: Mapping[str, Callable[..., Any]] | None = None,
    objective: Callable[..., Any] | None = None,
    free_start: bool = False,
    store: PathLike | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    area: float | None = None,
) -> "pd.DataFrame":
    """Run every combination of the values in `vary`, with each method, policy and seed.

    A point that fails keeps its row, with the error, and a warning counts such points. An
    infeasible point is an answer and no failure: `infeasible` is true, and `error` says why.

    Args:
        link: The radio, or a function that builds it from the fields in `vary`, as keywords.
        harvest: As for `solve`, or a model to draw from, such as a `MarkovHarvest`.
        vary: For each field, a list of values in SI units, or a dict of them by label. A field
            is any of the link, its battery or its losses, or "snr_gap" or "extra_path_loss",
            both in dB, or "harvest_scale" or "area". The link's and the battery's numbers may
            also be texts such as "150 mAh", at the voltage of the loss model.
        methods: The offline methods, as for `solve`.
        policies: Names of online policies, or a dict of functions by name. Each function takes
            (link, harvest), with the harvest or its model scaled, and returns a policy. It also
            gets `constraints` if there are any and it takes that keyword.
        seeds: How many traces to draw from a model, or their seeds. All points share them.
        frames: The length of each drawn trace.
        constraints: As for `solve`. Policies keep them too, as in `simulate`.
        objective: As for `solve`.
        free_start: As for `solve`.
        store: A file that keeps results as they come. The same call resumes from it, and tries
            failed points again. If its hashes leave a doubt, a few stored points are solved again.
        workers: How many processes to run; by default, one for each core. 1 runs in this one.
        client: A Dask client, or a scheduler's address, to run on in place of local workers.
        progress: Whether to show a bar; by default, in a terminal or a notebook.
        area: The panel's area at which `harvest` is given, m². It lets `vary` have "area".

    Returns:
        One row for each point, in an order that does not depend on how it was run. It has the
        varied fields, `method` (or the policy's name), `seed` if traces are drawn, `bits`,
        `average_rate`, `objective`, `upper_bound`, `gap`, `certified`, `error` and `infeasible`.
        Policies under a sleep load or rules add `unserved_energy`, J, and `missed_bits`.

    Raises:
        InputError: An argument is bad, or `store` holds another sweep or is in use.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), sleep_power=0.001)
        >>> vary = {"capacity": [0.0005, 0.01]}
        >>> table = lcopt.sweep(link, [0.008, 0.0], vary, methods=["cvxpy"], workers=1)
        >>> table.infeasible.tolist(), f"{table.bits[1]:.3g}"
        ([True, False], '4e+06')
    """
    options = {"constraints": constraints, "objective": objective, "free_start": free_start}
    options = {name: value for name, value in options.items() if value}
    axes, runs = _axes({} if vary is None else vary), _runs(methods, policies)
    for name in axes.keys() & {"method", "seed", *BLANK, *SHORTFALLS}:
        raise InputError(f"vary has {name!r}, which is a column of the results; rename it.")
    if any(maker is not None for maker in runs.values()):
        _check_for_policies(options)
    harvest, seeds, frames = _traces(harvest, seeds, frames)
    _check_size(math.prod(map(len, axes.values())) * len(runs) * len(seeds))
    grid = Grid(_settings(link, axes, area), runs, seeds, harvest, frames, options)
    if client is not None:
        if workers is not None:
            raise InputError("workers counts local processes; leave it out when using a cluster.")
        from lcopt.sweeps.workers import import_dask

        import_dask()
    elif workers is not None:
        checks.count("workers", workers)

    with ExitStack() as stack:
        run = partial(_run, grid, workers=workers, client=client)
        kept = None if store is None else stack.enter_context(Store(store, grid))
        results = {} if kept is None else kept.results(run)
        left = [point for point in range(len(grid)) if point not in results]
        bar = stack.enter_context(_bar(len(grid), len(results), progress))
        for point, result in stack.enter_context(closing(run(left))):
            results[point] = grid.blank | result
            if kept is not None:
                kept.add(point, results[point])
            bar.update()
    table = _table(grid, results)
    _warn(table)
    return table


def _run(
    grid: Grid, points: list[int], workers: int | None, client: Any
) -> Generator[Outcome, None, None]:
    if not points:
        return
    if client is not None:
        from lcopt.sweeps.workers import run_on_cluster

        yield from run_on_cluster(grid, grid.batches(points, _LARGEST_BATCH), client)
        return
    if workers is None:
        from joblib import cpu_count  # Unlike os.cpu_count, it heeds a container's quota.

        workers = cpu_count()
    if min(workers, len(points)) == 1:
        runner = Runner(grid)
        yield from ((point, runner.run(point)) for point in points)
        return
    from lcopt.sweeps.workers import run_locally

    grid.compile()  # Once here, and not in every worker at the same time.
    batches = grid.batches(points, max(len(points) // (4 * workers), 1))
    yield from run_locally(grid, batches, min(workers, len(batches)))


def _bar(total: int, done: int, progress: bool | None) -> Any:
    from tqdm import tqdm

    if progress is None:
        progress = "ipykernel" in sys.modules or on_terminal()
    return tqdm(total=total, initial=done, unit="point", disable=not progress, leave=False)


def _table(grid: Grid, results: Mapping[int, Result]) -> "pd.DataFrame":
    import pandas as pd

    table = pd.DataFrame([grid.labels(point) | results[point] for point in range(len(grid))])
    return table.astype({"error": "string"})


def _warn(table: "pd.DataFrame") -> None:
    errors = table["error"][~table["infeasible"]].dropna()
    if len(errors):
        warnings.warn(
            f"{len(errors):,} of {len(table):,} points failed; see the column 'error'. "
            f"The first: {errors.iloc[0]}",
            stacklevel=3,
        )
    if unproven := (table["gap"].notna() & ~table["certified"]).sum():
        message = f"{unproven:,} of {len(table):,} points are not certified; see the column 'gap'."
        warnings.warn(message, UncertifiedWarning, stacklevel=3)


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
    build = _builder(link, {name: axes[name] for name in axes if name not in scaling})
    settings, errors = [], []
    for combination in itertools.product(*axes.values()):  # The last field changes fastest.
        labels = dict(zip(axes, combination, strict=True))
        values = {name: axes[name][label] for name, label in labels.items()}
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


def _traces(harvest: Any, seeds: Any, frames: Any) -> tuple[Any, tuple[Any, ...], int | None]:
    """Return the harvest or its model, with the seeds and the length of the traces to draw."""
    if isinstance(harvest, HarvestModel):
        if frames is None:
            raise InputError("frames is missing; say how long a trace to draw from the model.")
        frames = checks.count("frames", frames)
        return harvest, _seeds(1 if seeds is None else seeds), frames
    if seeds is not None or frames is not None:
        raise InputError(
            "seeds and frames draw traces from a model, but this harvest is one known trace; "
            "give a HarvestDistribution or a MarkovHarvest, or leave them out."
        )
    return _known(harvest), (None,), None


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


def _axes(vary: Any) -> Axes:
    """Return a user's `vary` with every value labelled."""
    if not isinstance(vary, Mapping) or not all(isinstance(name, str) for name in vary):
        raise InputError(f"vary is {vary!r}; give a dict such as {{'capacity': [0.01, 0.1]}}.")
    by_frame = {each.name for each in QUANTITIES if each.by_frame}
    return {name: labelled(f"vary[{name!r}]", vary[name], name in by_frame) for name in vary}


def _builder(link: Any, axes: Axes) -> Callable[..., Link]:
    """Return the function that makes a link from one value of each of `axes`."""
    if callable(link) and not isinstance(link, type):
        return lambda **values: checks.instance_of("What link returns", link(**values), Link)
    checks.instance_of("link", link, Link)
    known = _paths(link, axes)
    paths: dict[str, str] = {}
    for name in axes:
        if name == AREA:
            raise InputError(
                "vary has 'area'; pass area= too, the panel's area in m² at which the harvest is "
                "given, or vary harvest_scale."
            )
        if name not in known:
            short = [*(key for key in known if "." not in key), HARVEST_SCALE]
            raise InputError(
                f"{name!r} is not a field of this link.{checks.suggest(name, short)} Vary "
                f"{', '.join(short)}, or pass a function that builds the link from your own fields."
            )
        if known[name] in paths.values():
            raise InputError(f"vary names {known[name]} twice; keep one.")
        paths[name] = known[name]
    return lambda **values: _vary(link, {paths[name]: value for name, value in values.items()})


def labelled(field: str, values: Any, by_frame: bool = False) -> dict[Any, Any]:
    """Return a list of values, or a dict of them, by the label that the table shows for each."""
    if isinstance(values, Mapping):
        pairs = [(_label(label), value) for label, value in values.items()]
    elif isinstance(values, str | set) or not np.iterable(values):
        raise InputError(f"{field} is {values!r}; give a list of values.")
    else:
        items = [value.item() if isinstance(value, np.generic) else value for value in values]
        pairs = [(_label(value), value) for value in items]
        if by_frame:
            pairs = [
                (f"series {n}" if np.iterable(value) and len(str(label)) > 40 else label, value)
                for n, (label, value) in enumerate(pairs, 1)
            ]
    if not pairs:
        raise InputError(f"{field} is empty; give at least one value.")
    by_label = dict(pairs)
    if len(by_label) < len(pairs):
        raise InputError(
            f"{field} has two values that look alike; drop one, or give a dict of label to value."
        )
    return by_label


def _label(value: Any) -> Any:
    """Return a number or a text that stands for `value` in the table, in every process."""
    if isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return "nan" if math.isnan(value) else float(value)
    return type(value).__name__ if " at 0x" in repr(value) else repr(value)


def _paths(link: Link, axes: Axes) -> dict[str, str]:
    """Return the dotted path of every field, by each name that it goes by."""
    known = {field.name: field.name for field in dataclasses.fields(link)}
    for part in _PARTS:
        names = [name for name, path in known.items() if path == part]
        owners = [value for name in names for value in axes.get(name, {}).values()]
        for owner in owners or [attrgetter(part)(link)]:
            for field in dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ():
                path = f"{part}.{field.name}"
                known |= {path: path, path.removeprefix("battery."): path}
                known.setdefault(field.name, path)
    return known | {name: name for name in _DERIVED}


def _vary(link: Link, changes: dict[str, Any]) -> Link:
    if "snr_gap" in changes:
        changes["rate_function"] = SnrGap(changes.pop("snr_gap"))
    if "extra_path_loss" in changes:
        channel = changes.get("channel", link.channel)
        changes["channel"] = channel.with_path_loss(changes.pop("extra_path_loss"))
    varied: Link = _replace(link, changes | _converted(link, changes))
    return varied


def _converted(link: Link, changes: Mapping[str, Any]) -> dict[str, float]:
    """Return those of `changes` that are texts with a unit, such as "150 mAh", in SI units."""
    battery = changes.get("battery", link.battery)
    losses = changes.get("battery.losses", getattr(battery, "losses", None))
    voltage = changes.get("battery.losses.voltage", getattr(losses, "voltage", None))
    voltages, converted = Voltages(voltage), dict[str, float]()
    for each in QUANTITIES:
        path = f"{each.part}.{each.name}".removeprefix("link.")
        if not isinstance(text := changes.get(path), str):
            continue
        if each.name == "leakage":
            capacity = {**changes, **converted}.get("battery.capacity", battery.capacity)
            converted[path] = leakage_rate(each.name, text, capacity, voltages)
        elif each.name == "path_gain":
            converted[path] = power_ratio(each.name, text)
        else:
            converted[path] = voltages.convert(each.name, text, each.unit)
    return converted


def _replace(owner: Any, changes: Mapping[str, Any]) -> Any:
    """Apply all changes to each part at once, so that no half-changed part is checked."""
    own = {path: value for path, value in changes.items() if "." not in path}
    for part in {path.partition(".")[0] for path in changes if "." in path}:
        inner = {
            path.removeprefix(f"{part}."): value
            for path, value in changes.items()
            if path.startswith(f"{part}.")
        }
        own[part] = _replace(own.get(part, getattr(owner, part)), inner)
    return dataclasses.replace(owner, **own)
