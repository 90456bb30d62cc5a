"""Solve or simulate a link over a grid of values, on one core, on many or on a cluster."""

import sys
import warnings
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

from lcopt.errors import InputError, UncertifiedWarning
from lcopt.sweeps.arguments import make_grid
from lcopt.sweeps.points import Grid, Outcome, Result, Runner, blank_result, compile_for
from lcopt.sweeps.store import Store
from lcopt.system import checks
from lcopt.system.link import Link
from lcopt.write import PathLike

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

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
    grid = make_grid(
        link,
        harvest,
        {} if vary is None else vary,
        methods=methods,
        policies=policies,
        seeds=seeds,
        frames=frames,
        options={name: value for name, value in options.items() if value},
        area=area,
    )
    if client is not None:
        if workers is not None:
            raise InputError("workers counts local processes; leave it out when using a cluster.")
        from lcopt.sweeps.workers import import_dask

        import_dask()
    elif workers is not None:
        checks.count("workers", workers)

    with ExitStack() as stack:
        kept, results, blank = None, {}, blank_result(grid)
        if store is not None:
            kept = stack.enter_context(Store(store, grid))
            if kept.in_doubt:
                with closing(_run(grid, kept.sample(), workers, client)) as outcomes:
                    kept.confirm(outcomes)
            results = dict(kept.results)
        left = [point for point in range(len(grid)) if point not in results]
        bar = stack.enter_context(_bar(len(grid), len(results), progress))
        for point, result in stack.enter_context(closing(_run(grid, left, workers, client))):
            results[point] = blank | result
            if kept is not None:
                kept.add(point, results[point])
            bar.update()
    table = _table(grid, results)
    _warn(table)
    return table


def plot_sweep(
    table: "pd.DataFrame",
    path: PathLike | None = None,
    *,
    x: str | None = None,
    y: str = "average_rate",
    width: str | float | None = None,
    axes: Any = None,
    footnote: bool = True,
) -> "Figure":
    """Draw the table of a sweep, or some of its rows, and save the picture to `path`.

    Each method and each value of the other fields gets a curve. Seeds are averaged, with a 95%
    interval.

    Args:
        table: From `sweep`.
        path: Where to write the picture, if anywhere.
        x: The field along the axis; by default, the first numeric one that varies.
        y: The column to draw.
        width: For print: "column" (3.5 inches), "page" (7.16) or a number of inches.
        axes: Your own matplotlib axes to draw into, one for each panel.
        footnote: False leaves off the small print under the picture.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel.rayleigh(4))
        >>> table = lcopt.sweep(link, [0.1, 0.0], {"capacity": [0.01, 0.02, 0.05]}, workers=1)
        >>> figure = lcopt.plot_sweep(table, "capacity.pdf", width="column")
    """
    from lcopt.plots.style import Canvas
    from lcopt.plots.sweep import draw_sweep

    return draw_sweep(table, path, x, y, Canvas(width, axes, footnote))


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

    compile_for(grid)  # Once here, and not in every worker at the same time.
    batches = grid.batches(points, max(len(points) // (4 * workers), 1))
    yield from run_locally(grid, batches, min(workers, len(batches)))


def _bar(total: int, done: int, progress: bool | None) -> Any:
    from tqdm import tqdm

    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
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
