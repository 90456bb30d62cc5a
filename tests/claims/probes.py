"""The tiny problems of the mutation search, and the calls that put them to lcopt."""

import functools
import math
from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq

from tests.claims import judge, plain
from tests.claims.plain import Own, Problem, Ready, goal

TWO = {"gains": (0.5, 3.0), "odds": (0.4, 0.6)}
THREE = {"gains": (0.3, 1.0, 4.0), "odds": (0.2, 0.3, 0.5)}
#: The paper's node, and one with all that the paper leaves out. No frame lasts exactly 1 s.
PAPER = Problem(
    [4.0, 0.2, 1.5], **TWO, capacity=1.5, initial=0.4, bend=0.05, circuit=0.3, length=0.8
)
REAL = Problem(
    [3.0, 0.05, 2.0],
    **TWO,
    timing="interleaved",
    capacity=3.0,
    initial=1.0,
    leakage=0.1,
    efficiency=0.9,
    circuit=0.2,
    sleep=0.1,
    amplifier=0.7,
    path_gain=[1.0, 2.0, 0.6],
    length=[1.5, 0.7, 2.0],
)
BURSTS = REAL.but(harvest=[3.5, 0.0, 2.0], packets=True, timing="sequential", efficiency=1.0)
SIMPLE = Problem([5.0, 0.5], initial=0.5, length=2.0)
NIGHT = Problem([4.0, 0.0, 0.0, 2.0], timing="interleaved", sleep=0.3, capacity=5.0, length=1.5)


def under(problem, **limits):
    """Add ready-made rules, each named after its kind."""
    ready = {kind: Ready(kind, limit) for kind, limit in limits.items()}
    return problem.but(rules={**problem.rules, **ready})


def _kept_through_a_variable(v):
    kept = cp.Variable()
    return [kept <= v.level[-1], 2 * kept >= 3]


def _least_through_a_variable(v):
    least = cp.Variable(v.frames)
    return [least <= v.frame_bits, cp.sqrt(least) >= 1.07]


#: No rules, and a closed form.
CLOSED = {
    "one frame": PAPER.but(harvest=[0.5], **THREE),
    "two frames": PAPER.but(harvest=[4.0, 0.2]),
    "two frames, ltm": PAPER.but(harvest=[0.3, 2.0], strategy="ltm", initial=0.0, **THREE),
    "ideal": SIMPLE,
    "ideal, with a circuit": PAPER.but(bend=0.0, capacity=math.inf, harvest=[0.2, 3.0, 0.0, 1.0]),
    "ideal, with a limit": PAPER.but(bend=0.0, circuit=0.0, capacity=0.7, timing="interleaved"),
    "only the start": SIMPLE.but(harvest=[0.0, 0.0], initial=3.0, circuit=0.1),
    "silent": SIMPLE.but(harvest=[0.0, 0.0], initial=0.0),
    "too long a night": NIGHT.but(capacity=0.8),
}
#: No rules, for the fast method and cvxpy.
FREE = {
    "paper": PAPER,
    "paper, ltm": PAPER.but(strategy="ltm"),
    "paper, interleaved": PAPER.but(timing="interleaved", capacity=0.6),
    "no limit": PAPER.but(capacity=math.inf, harvest=[3.0, 0.0, 1.0, 0.1]),
    "real": REAL,
    "real, ltm": REAL.but(strategy="ltm", timing="sequential"),
    "packets": BURSTS,
    "night": NIGHT,
}
#: Ready-made rules and objectives, for the fast method and cvxpy. In a tie, a limit is met exactly.
READY = {
    "reserve": under(REAL, reserve=[0.5, 1.2, 0.3]),
    "reserve, only just": under(NIGHT, reserve=4.09),
    "reserve in each phase": under(PAPER, reserve=0.3, final_reserve=1.0),
    "peak": under(REAL.but(strategy="ltm"), peak_power=0.8),
    "peak and duty": under(PAPER, peak_power=2.0, duty_cycle=0.6),
    "cell": under(REAL, charge_limit=0.5, discharge_limit=0.6),
    "cell, resistive": under(PAPER.but(strategy="ltm"), charge_limit=0.8, discharge_limit=0.7),
    "rate": under(REAL, min_rate=[0.2, 2.0, 0.3]),
    "rate in each phase": under(BURSTS, min_rate=0.45, duty_cycle=0.9),
    "mean power": under(SIMPLE, mean_power=1.2),
    "budgets": under(REAL, mean_power=0.9, battery_throughput=0.8),
    "throughput": under(PAPER, battery_throughput=0.6),
    "cycle": under(REAL, cyclic=None),
    "free cycle": under(REAL.but(harvest=[0.05, 1.0, 3.0], free_start=True), cyclic=None),
    "free start": PAPER.but(free_start=True),
    "weights": under(REAL.but(objective=Ready("weighted_bits", [0.5, 2.0, 1.0])), duty_cycle=0.7),
    "wear": PAPER.but(objective=Ready("bits_less_wear", 0.3)),
    "max-min": SIMPLE.but(objective=Ready("max_min_fairness"), capacity=2.0),
    "max-min, real": under(REAL.but(objective=Ready("max_min_fairness")), final_reserve=2.5),
    "tie, always full": under(SIMPLE.but(capacity=0.5), reserve=0.5, final_reserve=0.5),
    "tie, no store": under(SIMPLE.but(capacity=0.0, initial=0.0, sleep=0.5), discharge_limit=0.0),
    "tie, just alive": under(NIGHT.but(sleep=0.25, capacity=0.75), discharge_limit=0.25),
    "too high a reserve": under(NIGHT, reserve=4.5),
    "too high a rate": under(SIMPLE.but(harvest=[0.5, 5.0]), min_rate=1.2),
    "rate against peak": under(SIMPLE, min_rate=1.5, peak_power=1.0),
    "rate against budget": under(SIMPLE, min_rate=1.5, mean_power=1.0),
    "no cycle": under(SIMPLE.but(harvest=[0.2, 0.0], sleep=0.2, initial=1.0), cyclic=None),
}
#: For cvxpy.
OWN = {
    "windows": REAL.but(
        rules={"duty": Ready("duty_cycle", 0.5, 2), "rate": Ready("min_rate", 0.75, 2)}
    ),
    "base layer": under(PAPER.but(strategy="ltm"), base_layer=0.15),
    "arrivals": under(SIMPLE, data_arrivals=[1.0, 6.0]),
    "proportional": PAPER.but(objective=Ready("proportional_fairness")),
    "floor": REAL.but(rules={"keep": Own(lambda v: 1.5 - v.level[-1])}),
    "airtime": BURSTS.but(rules={"air": Own(lambda v: v.on_time - 0.4)}),
    "squares": SIMPLE.but(rules={"heat": Own(lambda v: cp.sum_squares(v.radiated_energy) - 9)}),
    "equation": SIMPLE.but(
        rules={"end": Own(lambda v: cp.abs(v.level[-1] - 2), lambda v: v.level[-1] == 2)}
    ),
    "domain": SIMPLE.but(
        ceiling=True,
        rules={"room": Own(lambda v: v.level - 2, lambda v: cp.inv_pos(3 - v.level) <= 1)},
    ),
    "variable": REAL.but(
        rules={"keep": Own(lambda v: 1.5 - v.level[-1], _kept_through_a_variable)}
    ),
    "variables": PAPER.but(
        rules={"rate": Own(lambda v: 1.07**2 - v.frame_bits, _least_through_a_variable)}
    ),
    "logarithms": REAL.but(objective=goal(lambda v: cp.sum(cp.log(1 + v.frame_bits)))),
    "level's worth": SIMPLE.but(objective=goal(lambda v: cp.sum(v.frame_bits) + 0.6 * v.level[-1])),
    "own, free start": SIMPLE.but(
        harvest=[0.5, 5.0],
        capacity=3.0,
        free_start=True,
        rules={"cycle": Own(lambda v: v.level[0] - v.level[-1])},
    ),
    "waste": SIMPLE.but(
        harvest=[3.0, 1.0],
        packets=True,
        ceiling=True,
        rules={
            "sensing": Own(
                lambda v: v.radiated_energy + v.frame_bits - cp.sum(v.drawn - v.stored, axis=1)
            )
        },
    ),
    "too high a floor": SIMPLE.but(rules={"keep": Own(lambda v: 13 - v.level[-1])}),
    "floor against rate": under(
        SIMPLE.but(rules={"keep": Own(lambda v: 9 - v.level[-1])}), min_rate=1.0
    ),
}
#: Own rules and objectives that the fast method takes, or refuses if they only look like limits.
RECOGNISED = {
    name: OWN[name]
    for name in ("floor", "airtime", "own, free start", "too high a floor", "floor against rate")
} | {
    "some levels": PAPER.but(rules={"keep": Own(lambda v: 0.9 - 2 * v.level[1::2])}),
    "every phase": PAPER.but(rules={"keep": Own(lambda v: 0.3 - v.phase_level)}),
    "least bits": REAL.but(rules={"rate": Own(lambda v: 1.1 - cp.min(v.frame_bits))}),
    "sleep": PAPER.but(rules={"rest": Own(lambda v: 0.5 - v.duration[:, 0])}),
    "own peak": REAL.but(rules={"peak": Own(lambda v: v.phase_radiated / 0.8 - v.duration)}),
    "own budget": SIMPLE.but(rules={"all": Own(lambda v: cp.mean(v.radiated_energy) - 2)}),
    "own cycle": REAL.but(rules={"cycle": Own(lambda v: v.level[0] - v.level[-1])}),
    "own wear": PAPER.but(objective=goal(lambda v: cp.sum(v.frame_bits) - 0.3 * cp.sum(v.drawn))),
    "own max-min": SIMPLE.but(objective=goal(lambda v: cp.min(v.frame_bits)), capacity=2.0),
    "too high a start": SIMPLE.but(rules={"keep": Own(lambda v: 0.6 - v.level)}),
    "kept anyway": SIMPLE.but(rules={"heat": Own(lambda v: cp.norm(v.radiated_energy) - 50)}),
    "nearly a demand": SIMPLE.but(
        rules={"net": Own(lambda v: 0.6 + 0.1 * v.radiated_energy - v.frame_bits + [0, 3])}
    ),
    "nearly a floor": SIMPLE.but(rules={"keep": Own(lambda v: 7 - v.level[1] - v.level[2])}),
    "nearly a budget": SIMPLE.but(rules={"part": Own(lambda v: v.radiated_energy[0] - 2)}),
}
#: The problems whose schedules are verified.
VERIFIED = (
    "paper",
    "real, ltm",
    "reserve",
    "peak and duty",
    "wear",
    "max-min",
    "floor",
    "variable",
)


def _bits(seconds, joules):
    return seconds * math.log2(1 + joules / seconds)


#: The problem, the quantity, the bits that are due, and the least size. The night takes 0.45 J in
#: each of its two frames, and the simple node harvests 10 J and then 1 J on top of its 0.5 J.
SIZES = {
    "night": (NIGHT, "capacity", None, 0.9),
    "leaky night": (
        under(NIGHT.but(leakage=0.1), reserve=0.2),
        "capacity",
        None,
        (0.65 * math.exp(0.15) + 0.45) * math.exp(0.15),
    ),
    "panel": (NIGHT, "harvest_scale", None, 1.35 / 6),
    "panel for a rate": (under(SIMPLE, min_rate=1.0), "harvest_scale", None, 3.5 / 11),
    "store for bits": (
        SIMPLE,
        "capacity",
        7.2,
        brentq(lambda kept: _bits(2, 10.5 - kept) + _bits(2, 1 + kept) - 7.2, 0.5, 4),
    ),
    "time for bits": (SIMPLE, "time", 6.0, brentq(lambda t: _bits(t, 9.5 + t / 2) - 6, 2, 4)),
    "own floor": (
        NIGHT.but(rules={"keep": Own(lambda v: 0.4 - v.level[1:])}),
        "capacity",
        None,
        1.3,
    ),
    "own panel": (
        SIMPLE.but(rules={"keep": Own(lambda v: 4 - v.level[-1])}),
        "harvest_scale",
        None,
        3.5 / 11,
    ),
}


class Probe(NamedTuple):
    """`ask` calls lcopt, and `judge` takes its answer or its `InfeasibleError`."""

    name: str
    ask: Callable
    judge: Callable

    @property
    def is_tie(self):
        return "'tie," in self.name

    def run(self):
        """Return the false claim in words or None, and whether the answer claims a proof."""
        lcopt = import_module("lcopt")
        try:
            answer = self.ask(lcopt)
        except lcopt.InfeasibleError as error:
            return self.judge(error), True
        except Exception:
            return None, False
        return self.judge(answer), answer.certified


@functools.cache
def _optimum(problem):
    return plain.optimum(problem)


def _solve(name, problem, method, **options):
    def ask(lcopt):
        if method == "model":
            return lcopt.formulate(*problem.public(), **problem.keywords()).solve()
        return lcopt.solve(*problem.public(), method, **problem.keywords(), **options)

    def judged(answer):
        false = judge.false_conflict if isinstance(answer, Exception) else judge.false_solution
        return false(problem, answer, _optimum(problem).value)

    return Probe(f"solve {name!r} by {method}{' at once' * bool(options)}", ask, judged)


def _verify(name, problem, kind):
    @functools.cache
    def plan():
        best = _optimum(problem.but(rules={}) if kind == "unruly" else problem).plan
        return best._replace(
            layer_power=best.layer_power * {"timid": 0.9, "bold": 1.1}.get(kind, 1)
        )

    def ask(lcopt):
        prices = np.full(len(problem.harvest), 0.4) if kind == "timid" else None
        schedule = lcopt.Schedule(*plan())
        return lcopt.verify(*problem.public(), schedule, prices, **problem.keywords())

    def judged(answer):
        if isinstance(answer, Exception):
            return "infeasible, from verify"
        return judge.false_report(answer, plain.replay(problem, plan()), _optimum(problem).value)

    return Probe(f"verify the {kind} schedule of {name!r}", ask, judged)


def _size(name, problem, quantity, bits, least):
    def ask(lcopt):
        keywords = {"constraints": problem.keywords()["constraints"], "bits": bits}
        return lcopt.size(*problem.public(), quantity, tolerance=0.02, **keywords)

    def judged(answer):
        if isinstance(answer, Exception):
            return f"no size is enough, where {least:.7g} is"
        return judge.false_size(problem.delivering(bits), answer, least)

    return Probe(f"size the {quantity} of {name!r}", ask, judged)


def all_probes():
    problems = FREE | READY | OWN
    for group, methods in (
        (CLOSED, ("closed-form", "fast", "cvxpy")),
        (FREE | READY, ("fast", "cvxpy")),
        (OWN, ("cvxpy",)),
        (RECOGNISED, ("fast",)),
    ):
        yield from (_solve(*item, method) for item in group.items() for method in methods)
    for name in ("paper", "real", "rate", "floor"):
        yield _solve(name, problems[name], "auto")
        yield _solve(name, problems[name], "model")
        yield _solve(name, problems[name], "cvxpy" if name in OWN else "fast", time_limit=0)
    for name in VERIFIED:
        kinds = ("best", "timid", "bold") + ("unruly",) * bool(problems[name].rules)
        yield from (_verify(name, problems[name], kind) for kind in kinds)
    yield from (_size(name, *case) for name, case in SIZES.items())
