"""How many solves' worth of time a size takes, on a regulated sensor over a year.

    python -m benchmarks.sizing

The year is the typical one for Greensboro, North Carolina, that pvlib ships.
"""

import time
from collections.abc import Callable
from functools import partial

import lcopt
from benchmarks.long_horizons import regulated_node
from lcopt import rules


def seconds(work: Callable[[], object]) -> float:
    """Return the least processor time of five runs, s. The first also compiles."""
    times = []
    for _ in range(5):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)


def main() -> None:
    """Print each size, and its time as a multiple of one solve's."""
    node, year, limits = regulated_node()
    demands = {**limits, "demand": rules.min_rate(100.0), "cycle": rules.cyclic()}
    plain = seconds(partial(lcopt.solve, node, year, "fast", constraints=limits))
    same = seconds(partial(lcopt.solve, node, year, "fast", constraints=demands, free_start=True))
    print(f"One solve: {plain:.3f} s under the limits alone, {same:.3f} s with the demands too")
    for quantity in ("capacity", "harvest_scale"):
        work = partial(lcopt.size, node, year, quantity, constraints=demands, free_start=True)
        found, taken = work(), seconds(work)
        print(
            f"{quantity}: {found.lower_bound:.6f} to {found.value:.6f} in {taken:.3f} s, which is "
            f"{taken / plain:.1f} and {taken / same:.1f} times those solves"
        )


if __name__ == "__main__":
    main()
