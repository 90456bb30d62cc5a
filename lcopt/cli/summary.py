"""A solution as the commands print it, for a reader and as JSON."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from lcopt.cli.output import with_prefix
from lcopt.system.instance import Instance

if TYPE_CHECKING:
    from lcopt.results.solution import Solution

_KEYS = (
    "bits",
    "average_rate",
    "objective",
    "upper_bound",
    "gap",
    "certified",
    "tolerance",
    "method",
    "reason",
    "duals",
    "rule_cost",
    "attempts",
)


def solution_record(solution: "Solution") -> dict[str, Any]:
    """Return the solution's figures under its own names, and then what was solved."""
    link, trace = solution.link, solution.harvest
    return {name: getattr(solution, name) for name in _KEYS} | {
        "strategy": link.strategy,
        "timing": link.timing,
        "frames": len(trace),
        "frame_length": trace.step,
        "initial": link.battery.initial,
        "harvested_energy": trace.energy,
        "mean_snr_db": _mean_snr(solution),
        "notes": _notes(solution),
    }


def solution_fields(solution: "Solution") -> Iterator[tuple[str, str]]:
    """Yield the lines of the summary, as (label, text)."""
    link, trace, battery = solution.link, solution.harvest, solution.link.battery
    layers = _count(link.channel.layers, "layer")
    yield "Link", f"{link.strategy.upper()}, {link.timing}, {layers}"
    mean, energy = with_prefix(trace.power.mean(), "W"), with_prefix(trace.energy, "J")
    step = f"{trace.step:g} s"
    yield "Harvest", f"{_count(len(trace), 'frame')} of {step}, {mean} on average, {energy} in all"
    capacity = "unlimited" if math.isinf(battery.capacity) else with_prefix(battery.capacity, "J")
    yield "Battery", f"{capacity}, starting at {with_prefix(battery.initial, 'J')}"
    snr = _mean_snr(solution)
    doubt = " (unusual: check the units)" if math.isfinite(snr) and not -40 < snr < 70 else ""
    yield "Mean SNR", f"{snr:.1f} dB{doubt}"
    yield "Bits", f"{solution.bits:.8g}"
    yield "Average rate", with_prefix(solution.average_rate, "bit/s", 6)
    if solution.objective != solution.bits:
        yield "Objective", f"{solution.objective:.8g}"
    yield "Upper bound", f"{solution.upper_bound:.8g}"
    yield "Proof", f"{proof(solution)}, by the {solution.method} method"
    if solution.reason:
        yield "Reason", solution.reason
    if solution.rule_cost is not None:
        free = solution.objective + solution.rule_cost
        share = (
            f" ({solution.rule_cost / free:.2%} of the optimum without them)" if free > 0 else ""
        )
        yield "Cost of the rules", f"{solution.rule_cost:.6g}{share}"
    for name, dual in solution.duals.items():
        yield f"Dual of {name}", _dual(dual)
    for note in _notes(solution):
        yield "Note", note


def proof(solution: "Solution") -> str:
    """Return the verdict on `solution`, with its gap."""
    return f"{'certified' if solution.certified else 'NOT certified'} with gap {solution.gap:.1e}"


def _mean_snr(solution: "Solution") -> float:
    snr = Instance(solution.link, solution.harvest).mean_snr
    return 10 * math.log10(snr) if snr else -math.inf


def _notes(solution: "Solution") -> list[str]:
    return [*solution.harvest.notes, *getattr(solution.link.channel, "notes", ())]


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _dual(dual: Any) -> str:
    if isinstance(dual, list | tuple):
        return "; ".join(map(_dual, dual))
    values = np.asarray(dual, dtype=float)
    if values.size <= 1:
        return " ".join(f"{value:.6g}" for value in values.ravel())
    place = np.unravel_index(np.argmax(abs(values)), values.shape)
    return (
        f"{values.sum():.6g} summed over {values.size:,} entries, "
        f"the largest {values[place]:.6g} at {[int(i) for i in place]}"
    )
