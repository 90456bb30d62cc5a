"""How many solves' worth of time a size takes, on a regulated sensor over a year.

    python -m benchmarks.sizing

The year is the typical one for Greensboro, North Carolina, that pvlib ships.
"""

import time
from collections.abc import Callable
from functools import partial
from importlib.resources import files

import lcopt
from lcopt import rules

NODE = lcopt.Link(
    channel=lcopt.Channel.rayleigh(10).with_path_loss(130),
    battery=lcopt.Battery(20.0, 10.0, lcopt.Resistive(2.0, 2.5), leakage=1e-6),
    timing="interleaved",
    circuit_power=0.03,
    bandwidth=125e3,
    noise_density=1.6e-20,
    sleep_power=15e-6,
    amplifier_efficiency=0.3,
)
LIMITS = {"peak": rules.peak_power(0.025), "airtime": rules.duty_cycle(0.01)}
DEMANDS = {**LIMITS, "demand": rules.min_rate(100.0), "cycle": rules.cyclic()}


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
    path = files("pvlib") / "data" / "723170TYA.CSV"
    year = lcopt.read_harvest(str(path), area=2e-4, efficiency=0.1)
    plain = seconds(partial(lcopt.solve, NODE, year, "fast", constraints=LIMITS))
    same = seconds(partial(lcopt.solve, NODE, year, "fast", constraints=DEMANDS, free_start=True))
    print(f"One solve: {plain:.3f} s under the limits alone, {same:.3f} s with the demands too")
    for quantity in ("capacity", "harvest_scale"):
        work = partial(lcopt.size, NODE, year, quantity, constraints=DEMANDS, free_start=True)
        found, taken = work(), seconds(work)
        print(
            f"{quantity}: {found.lower_bound:.6f} to {found.value:.6f} in {taken:.3f} s, which is "
            f"{taken / plain:.1f} and {taken / same:.1f} times those solves"
        )


if __name__ == "__main__":
    main()
