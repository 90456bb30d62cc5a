"""Seeded problems of the kinds on which a false claim is easily made.

    python -m tests.claims.families [KIND] [COUNT]

Each kind takes a seed, asks lcopt, and holds the answer to the plain model. The exit status is 1
if any answer is wrong, falsely infeasible, or an exception that lcopt does not raise on purpose.
"""

import argparse
import collections
import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq

import lcopt
from tests.claims import judge, plain
from tests.claims.plain import FAILS, HOLDS, Own, Problem, Ready

#: "certified" is any right answer with its proof, a proven conflict or a true `Report` too.
#: "undecided" is a problem that the plain model could not settle.
GOOD = ("certified", "uncertified", "undecided")
BAD = ("wrong", "falsely infeasible", "crashed")


class Outcome(NamedTuple):
    verdict: str
    why: str = ""


def _outcome(claim, proven=True):
    if claim:
        return Outcome("wrong", claim)
    return Outcome("certified" if proven else "uncertified")


def _worst(*outcomes):
    return max(outcomes, key=lambda each: (GOOD + BAD).index(each.verdict))


def _pick(rng, choices):
    return list(choices)[rng.integers(len(choices))]


def _node(rng, **changes):
    """Two to four frames with energies of about 1 J, which leave the load at least 0.5 J."""
    frames, states = rng.integers(2, 5), rng.integers(1, 4)
    losses = _pick(rng, [{}, {"bend": rng.uniform(0.01, 0.08)}, {"efficiency": 0.85}])
    fields = {
        "harvest": rng.uniform(0.1, 4, frames) * (rng.random(frames) > 0.2),
        "gains": tuple(np.cumsum(rng.uniform(0.3, 2, states))),
        "odds": tuple(rng.dirichlet(np.full(states, 4.0))),
        "strategy": _pick(rng, ["lsc", "ltm"]),
        "timing": _pick(rng, ["sequential", "interleaved"]),
        "initial": rng.uniform(1.2, 2),
        "circuit": _pick(rng, [0.0, rng.uniform(0.05, 0.5)]),
        "sleep": _pick(rng, [0.0, rng.uniform(0.01, 0.1)]),
        "amplifier": _pick(rng, [1.0, 0.6]),
        "length": _pick(rng, [1.0, 0.7, 1.3]),
    }
    return Problem(**fields | losses | changes)


# Offsets. Each wording says that `x` is at least `c`, and `unit` is about a frame's energy.


def _variable(x, c, unit):
    z = cp.Variable(x.shape)
    return [z <= x, z >= c]


def _chain(x, c, unit):
    y, z, w = (cp.Variable(x.shape) for _ in range(3))
    return [y <= x, z == 2 * y, 4 * w <= z, w >= c / 2]


def _variable_in_an_atom(x, c, unit):
    z = cp.Variable(x.shape)
    return [z <= cp.sqrt(x), z >= math.sqrt(c)]


def _spare(x, c, unit):
    spare = cp.Variable(x.shape, nonneg=True)
    return x == c + spare


#: No level is ever this many units above its floor.
FAR = 64
WORDINGS = {
    "ready-made": None,
    "affine": lambda x, c, unit: x >= c,
    "difference": lambda x, c, unit: (c - x) / unit <= 0,
    "watt-hours": lambda x, c, unit: x / 3600 >= c / 3600,
    "sqrt": lambda x, c, unit: cp.sqrt(x) >= math.sqrt(c),
    "log": lambda x, c, unit: cp.log(x) >= math.log(c),
    "inv_pos": lambda x, c, unit: cp.inv_pos(x) <= 1 / c,
    "square": lambda x, c, unit: cp.square(x - (c + FAR * unit)) <= (FAR * unit) ** 2,
    "wide square": lambda x, c, unit: cp.square(x - 4 * c) <= (3 * c) ** 2,
    "min": lambda x, c, unit: cp.min(x) >= c,
    "minimum": lambda x, c, unit: cp.minimum(x, 2 * c) >= c,
    "pos": lambda x, c, unit: cp.sum(cp.pos(c - x)) <= 0,
    "abs": lambda x, c, unit: cp.abs(x - (c + FAR * unit)) <= FAR * unit,
    "norm": lambda x, c, unit: cp.norm(cp.vec(x - 4 * c, order="C"), "inf") <= 3 * c,
    "2-norm": lambda x, c, unit: [
        cp.norm(cp.hstack([entry - (c + FAR * unit), 0.75 * FAR * unit])) <= 1.25 * FAR * unit
        for entry in cp.vec(x, order="C")
    ],
    "variable": _variable,
    "chain": _chain,
    "variable in an atom": _variable_in_an_atom,
    "spare": _spare,
    "cyclic": None,
    "objective": None,
    "objective through min": None,
}
#: The joules in a unit, and the offset. Beyond 1e9 units, rounding would hide a wrong answer.
SCALES = [(1.0, 0.0), (1.0, 1e3), (1.0, 1e6), (1.0, 1e9), (1e-3, 1e6), (1e-5, 2400.0)]
#: Every start holds this many units more, so that no schedule can empty the cell.
DEPTH = 32.0
#: The rounding of the constants and of the arithmetic on them, in units of their last place.
ROUNDINGS = 128


def offsets(seed):
    """A floor or a worth on the level, with up to 1e9 J added to every level."""
    rng = np.random.default_rng([seed, 0])
    name = list(WORDINGS)[seed % len(WORDINGS)]
    unit, offset = _pick(rng, SCALES)
    node = _node(rng, initial=DEPTH, capacity=_pick(rng, [math.inf, DEPTH + rng.uniform(0.5, 3)]))
    floor = DEPTH if name == "cyclic" else DEPTH + rng.uniform(-2, 0.4)
    throughout = name != "cyclic" and rng.random() < 0.4
    constant, worth = offset + unit * floor, rng.uniform(0.3, 0.8)
    rounding = ROUNDINGS * math.ulp(constant) / unit
    rounding *= max(1.0, abs(math.log(constant))) if name == "log" else 1.0

    def levels(v):
        if not throughout:
            return v.level[-1]
        return v.level[1:] if node.timing == "interleaved" else v.phase_level

    def valued(floor, unit):
        def objective(v):
            above = (v.level[-1] - floor) / unit
            if name == "objective through min":
                above = cp.minimum(2 * above, (v.level[-1] + (unit - floor)) / unit / 2)
            return cp.sum(v.frame_bits) + worth * above

        return objective

    def eased(by):
        """The problem without its offset, made easier by `by` units."""
        problem = node.but(capacity=node.capacity + by)
        if name.startswith("objective"):
            return problem.but(objective=plain.goal(valued(floor - by, 1.0)))
        return problem.but(rules={"keep": Own(lambda v: floor - by - levels(v))})

    ready = lcopt.rules.reserve if throughout else lcopt.rules.final_reserve
    rule = {"ready-made": ready(constant), "cyclic": lcopt.rules.cyclic()}.get(
        name, lambda v: WORDINGS[name](levels(v), constant, unit)
    )
    keywords = {"constraints": {"keep": rule}}
    if name.startswith("objective"):
        keywords = {"objective": valued(constant, unit)}
    link, harvest = node.public(unit, offset)
    least, most = (plain.optimum(eased(by)).value for by in (-rounding, rounding))

    def solved():
        method = _pick(rng, ["auto", "cvxpy"])
        try:
            solution = lcopt.solve(link, harvest, method, **keywords)
        except lcopt.InfeasibleError:
            return _infeasible(least)
        broken = plain.replay(eased(rounding), solution.schedule, unit).broken
        if broken > FAILS:
            return Outcome("wrong", f"a schedule that is out by {broken:.3g} units")
        claim = judge.false_bound(solution, solution.objective, least, most)
        return _outcome(claim, solution.certified)

    def verified():
        """The best schedule for a floor that is a little lower, or a cell worth a little less."""
        near = eased(0.01)
        if near.objective:
            near = near.but(objective=plain.goal(lambda v: valued(floor, 1.0)(v) - v.level[-1] / 8))
        if (plan := plain.optimum(near.but(capacity=node.capacity)).plan) is None:
            return Outcome("certified")
        schedule = lcopt.Schedule(plan.duration, *(unit * power for power in plan[1:]))
        report = lcopt.verify(link, harvest, schedule, **keywords)
        broken = plain.replay(eased(rounding), plan).broken
        if report.feasible and broken > FAILS:
            return Outcome("wrong", f"feasible, for a schedule that is out by {broken:.3g} units")
        if not report.feasible and plain.replay(eased(-rounding), plan).broken < HOLDS / 10:
            return Outcome("falsely infeasible", str(report.violations[0]))
        return _outcome(judge.false_bound(report, report.objective, least, most))

    def sized():
        """The least harvest with which the floor holds and some bits are sent."""
        bits = plain.optimum(eased(0.0).sized("harvest_scale", 0.7)).value
        if not bits > 0.1 or not np.any(node.harvest):
            return Outcome("certified")

        def enough(scale, by):
            return plain.optimum(eased(by).sized("harvest_scale", scale)).value - bits

        try:
            found = lcopt.size(
                link, harvest, "harvest_scale", bits=bits, tolerance=1e-2, **keywords
            )
        except lcopt.InfeasibleError as error:
            return Outcome("falsely infeasible", str(error))
        too_small = enough(found.value, rounding) < -FAILS
        if too_small or (found.lower_bound and enough(found.lower_bound, -rounding) > FAILS):
            return Outcome("wrong", f"a size in [{found.lower_bound:.6g}, {found.value:.6g}]")
        return _outcome(None, found.certified)

    checks = [solved, verified] + [sized] * (seed % 7 == 0 and "constraints" in keywords)
    verdict, why = _worst(*(_guarded(check) for check in checks))
    return Outcome(verdict, f"{name}, {unit:g} J on {offset:g} J: {why}")


def _infeasible(optimum):
    if optimum > -math.inf:
        return Outcome("falsely infeasible", f"the optimum is {optimum:.9g}")
    return Outcome("certified")


# Noise.

#: A schedule that is out by more is not asked about. The allowance is 1e-8 of about 1 J.
MOST_NOISE = 2e-9


def noise(seed):
    """The plain model's own schedule, just as its solver left it, goes to `verify`."""
    rng = np.random.default_rng([seed, 1])
    node = _node(
        rng,
        capacity=_pick(rng, [math.inf, rng.uniform(2, 4)]),
        leakage=_pick(rng, [0.0, rng.uniform(0.01, 0.1)]),
        packets=rng.random() < 0.2,
    )
    if rng.random() < 0.2:  # Only the start gives the energies a scale.
        node = node.but(harvest=0 * node.harvest, sleep=0.0, circuit=0.0)
    free = plain.replay(node, plain.optimum(node).plan).view
    share, seconds = rng.uniform(0.4, 0.9), free.frame_length.sum()
    radiated, air = free.radiated_energy.sum(), free.on_time.sum()
    kept, heat = share * 0.3, share * np.linalg.norm(free.radiated_energy)
    limits = {
        "reserve": Ready("reserve", kept),
        "final": Ready("final_reserve", kept),
        "peak": Ready("peak_power", share * radiated / air),
        "duty": Ready("duty_cycle", share * air / seconds),
        "mean": Ready("mean_power", share * radiated / seconds),
        "rate": Ready("min_rate", 0.2 * free.frame_bits.min() / node.length + 1e-3),
        "cell": Ready("discharge_limit", share),
        "floor": Own(lambda v: kept - v.level[1:]),
        "root": Own(lambda v: kept - v.level[-1], lambda v: cp.sqrt(v.level[-1]) >= kept**0.5),
        "variable": Own(lambda v: kept - v.level[-1], lambda v: _variable(v.level[-1], kept, 1.0)),
        "airtime": Own(lambda v: cp.sum(v.on_time) - share * air),
        "heat": Own(lambda v: cp.norm(v.radiated_energy) - heat),
    }
    names = sorted({_pick(rng, limits) for _ in range(rng.integers(3))})
    problem = node.but(rules={name: limits[name] for name in names})
    best, plan = plain.optimum(problem), plain.optimum(problem, _pick(rng, [1e-9, 1e-10])).plan
    if plan is None:
        raise plain.UndecidedError
    if {"peak", "cell"} & set(names):  # Noise over noise may be any power, and a limit reads it.
        lasting = plan.duration > 1e-9
        plan = plain.Plan(
            plan.duration, *(x * lasting for x in plan[1:3]), plan[3] * lasting[:, 1:]
        )
        view = plain.replay(problem, plan).view
        for name, energy in (("peak", view.phase_radiated), ("cell", view.drawn)):
            most = limits[name].limit * plan.duration * (1 + MOST_NOISE)
            if name in names and (energy > most)[lasting].any():
                raise plain.UndecidedError
    if (played := plain.replay(problem, plan)).broken > MOST_NOISE:
        raise plain.UndecidedError
    unit = _pick(rng, [1.0, 1e-3, 1e-6]) if not names else 1.0
    schedule = lcopt.Schedule(plan.duration, *(unit * power for power in plan[1:]))
    report = lcopt.verify(*problem.public(unit), schedule, **problem.keywords())
    if not report.feasible:
        return Outcome("falsely infeasible", f"{names}: {report.violations[0]}")
    return _outcome(judge.false_report(report, played, best.value), report.certified)


# Ceilings.

#: The sizes that are scanned, as shares of the lower bound, or of all sizes if none is enough.
SCAN = (0.02, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95, 0.999)


def ceilings(seed):
    """A size under a ceiling on the level, where too much is as bad as too little."""
    rng = np.random.default_rng([seed, 2])
    quantity = ("harvest_scale", "capacity", "time")[seed % 3]
    frames, cell = rng.integers(2, 4), rng.uniform(0.5, 1.5)
    node = Problem(
        rng.uniform(3, 7, frames),
        packets=True,
        ceiling=True,
        timing=_pick(rng, ["sequential", "interleaved"]),
        capacity=_pick(rng, [50.0, math.inf]),
        leakage=_pick(rng, [0.0, 0.05]),
        circuit=_pick(rng, [0.0, 0.1]),
    )
    top, bits, span = rng.uniform(2, 5), rng.uniform(0.2, 0.9) * frames * math.log2(1 + cell), 2.0
    ceiling = _pick(rng, [lambda v: v.level - top, lambda v: v.level[-1] - top])
    if quantity == "capacity":
        span = 10.0
    if quantity == "time":
        span, ceiling = 4.0 * frames, lambda v: v.level[-1] - top
        node = node.but(
            harvest=rng.uniform(0, 1, frames) * (rng.random(frames) < 0.5),
            packets=False,
            capacity=10.0,
            initial=rng.uniform(7, 10),
            leakage=rng.uniform(0.02, 0.1),
            length=4.0,
        )
    node = node.but(rules={"cell": Ready("discharge_limit", cell), "ceiling": Own(ceiling)})

    def missing(size):
        return plain.shortfall(node.sized(quantity, size).delivering(bits))

    def enough_under(size):
        return next((share * size for share in SCAN if missing(share * size) < HOLDS), None)

    keywords = {"constraints": node.keywords()["constraints"], "bits": bits, "tolerance": 1e-2}
    try:
        found = lcopt.size(*node.public(), quantity, **keywords)
    except lcopt.InfeasibleError:
        if size := enough_under(span):
            return Outcome("falsely infeasible", f"a {quantity} of {size:.6g} is enough")
        return Outcome("certified")
    if missing(found.value) > FAILS:
        return Outcome("wrong", f"a {quantity} of {found.value:.6g} is not enough")
    if found.lower_bound and (size := enough_under(found.lower_bound)):
        return Outcome(
            "wrong", f"a {quantity} of {size:.6g} is enough, under {found.lower_bound:.6g}"
        )
    at_value = node.sized(quantity, found.value).delivering(bits)
    return _outcome(judge.false_schedule(at_value, found.solution), found.certified)


# Domains.


class Atom(NamedTuple):
    """A rule on a number x, which holds from `low` to `high`. At −2 it is outside its domain."""

    rule: Callable
    low: float
    high: float = math.inf


def _twice(x):
    return cp.hstack([x, x])


def _skew(x):
    return cp.bmat([[0.0, x], [0.5, 0.0]])


def _through(rule, **attributes):
    """Put the rule on a variable that equals x."""

    def tied(x):
        z = cp.Variable(**attributes)
        return [z == x, rule(z)]

    return tied


def _kl_root(*bracket):
    return brentq(lambda x: x - math.log(x) - 2, *bracket, xtol=1e-14)


LN2 = math.log(2)
ATOMS = {
    "inv_pos": Atom(lambda x: cp.inv_pos(x) <= 2, 0.5),
    "power -2": Atom(lambda x: cp.power(x, -2) <= 4, 0.5),
    "power -0.5": Atom(lambda x: cp.power(x, -0.5) <= 2, 0.25),
    "power 0.25": Atom(lambda x: cp.power(x, 0.25) >= 0.5**0.25, 0.5),
    "power 1.5": Atom(lambda x: cp.power(x, 1.5) <= 8, 0.0, 4.0),
    "power 3": Atom(lambda x: cp.power(x, 3) <= 27, 0.0, 3.0),
    "power 3, exact": Atom(lambda x: cp.power(x, 3, approx=False) <= 27, 0.0, 3.0),
    "sqrt": Atom(lambda x: cp.sqrt(x) >= 0.5, 0.25),
    "sqrt, only its domain": Atom(lambda x: cp.sqrt(x) >= -1, 0.0),
    "log": Atom(lambda x: cp.log(x) >= -LN2, 0.5),
    "log1p": Atom(lambda x: cp.log1p(x) >= -LN2, -0.5),
    "entr": Atom(lambda x: cp.entr(x) >= -2 * LN2, 0.0, 2.0),
    "xexp": Atom(_through(lambda z: cp.xexp(z) <= 2 * math.exp(2), nonneg=True), 0.0, 2.0),
    "a variable with bounds": Atom(_through(lambda z: z <= 2, bounds=[0, 3]), 0.0, 2.0),
    "of a variable": Atom(_through(lambda z: cp.inv_pos(z) <= 2), 0.5),
    "rel_entr, first": Atom(lambda x: cp.rel_entr(x, 1) <= 2 * LN2, 0.0, 2.0),
    "rel_entr, second": Atom(lambda x: cp.rel_entr(1, x) <= LN2, 0.5),
    "rel_entr, both": Atom(lambda x: cp.rel_entr(x, 2 * x) <= -0.5 * LN2, 0.5),
    "kl_div, first": Atom(lambda x: cp.kl_div(x, 1) <= 3 * math.log(3) - 2, 0.0, 3.0),
    "kl_div, second": Atom(lambda x: cp.kl_div(1, x) <= 1, _kl_root(0.01, 1), _kl_root(1, 9)),
    "quad_over_lin": Atom(lambda x: cp.quad_over_lin(1, x) <= 2, 0.5),
    "geo_mean": Atom(lambda x: cp.geo_mean(_twice(x)) >= 0.5, 0.5),
    "geo_mean, exact": Atom(lambda x: cp.geo_mean(_twice(x), approx=False) >= 0.5, 0.5),
    "harmonic_mean": Atom(lambda x: cp.harmonic_mean(cp.hstack([x, 1])) >= 2 / 3, 0.5),
    "pnorm 0.5": Atom(lambda x: cp.pnorm(_twice(x), 0.5) >= 2, 0.5),
    "pnorm -1, exact": Atom(lambda x: cp.pnorm(_twice(x), -1, approx=False) >= 0.25, 0.5),
    "inv_prod": Atom(lambda x: cp.inv_prod(_twice(x)) <= 4, 0.5),
    "inside a maximum": Atom(lambda x: cp.maximum(cp.inv_pos(x), 1) <= 2, 0.5),
    "inside a sum": Atom(lambda x: cp.sum(cp.inv_pos(cp.hstack([x, 1]))) <= 3, 0.5),
    "of a concave atom": Atom(lambda x: cp.inv_pos(cp.minimum(x, 3)) <= 2, 0.5),
    "matrix_frac": Atom(lambda x: cp.matrix_frac(np.ones(2), cp.diag(_twice(x))) <= 4, 0.5),
    "log_det": Atom(lambda x: cp.log_det(cp.diag(_twice(x))) >= -2 * LN2, 0.5),
    "tr_inv": Atom(lambda x: cp.tr_inv(cp.diag(_twice(x))) <= 4, 0.5),
    "von_neumann_entr": Atom(
        lambda x: cp.von_neumann_entr(cp.diag(_twice(x))) >= -4 * LN2, 0.0, 2.0
    ),
    "lambda_max": Atom(lambda x: cp.lambda_max(_skew(x)) <= 9, 0.5, 0.5),
    "lambda_sum_largest": Atom(lambda x: cp.lambda_sum_largest(_skew(x), 1) <= 9, 0.5, 0.5),
}
OUTSIDE = -2.0


def domains(seed):
    """An atom of a field, where the best schedule without the rule is outside the domain."""
    rng = np.random.default_rng([seed, 3])
    name = list(ATOMS)[seed % len(ATOMS)]
    atom = ATOMS[name]
    node = _node(rng, sleep=0.0, circuit=0.0)
    node = node.but(harvest=np.add(node.harvest, 0.5))
    free = plain.optimum(node).plan
    frame = int(rng.integers(len(node.harvest)))
    # The rule wants fewer bits, more bits or a higher level than the free optimum has.
    field, index, shift = _pick(
        rng, [("frame_bits", frame, -0.3), ("frame_bits", frame, 0.1), ("level", frame + 1, 0.5)]
    )
    before = getattr(plain.replay(node, free).view, field)[index]
    slope = (atom.low - OUTSIDE) / (shift * before if field == "frame_bits" else shift)

    def ruled(at_first):
        def x(v):
            return at_first + slope * (getattr(v, field)[index] - before)

        def excess(v):
            return cp.hstack([atom.low - x(v), x(v) - min(atom.high, 100.0)]) / abs(slope)

        return node.but(rules={name: Own(excess, lambda v: atom.rule(x(v)))})

    def verified(problem):
        report = lcopt.verify(*problem.public(), lcopt.Schedule(*free), **problem.keywords())
        played = plain.replay(problem, free)
        if played.physics > HOLDS / 10:
            raise plain.UndecidedError
        claim = judge.false_report(report, played, plain.optimum(problem).value)
        if claim and claim.startswith("not feasible"):
            return Outcome("falsely infeasible", f"verify gives {claim}")
        return _outcome(claim and f"verify gives {claim}")

    def solved(problem):
        optimum = plain.optimum(problem).value
        try:
            solution = lcopt.solve(*problem.public(), method, **problem.keywords())
        except lcopt.InfeasibleError:
            return _infeasible(optimum)
        return _outcome(judge.false_solution(problem, solution, optimum), solution.certified)

    method = _pick(rng, ["auto", "cvxpy"])
    sides = [ruled(min(atom.low + 0.75, atom.high)), ruled(OUTSIDE)]
    outcomes = [_guarded(check, side) for side in sides for check in (verified, solved)]
    verdict, why = _worst(*outcomes)
    return Outcome(verdict, f"{name} of {field}: {why}")


# Limits. Each rule is `left <= right`. It is given the view, the view `f` of the best schedule
# without rules, and a share `s` under 1, by which it asks for something else.


def _floor(f, s):
    return (1 - s) * f.level[0] + s * f.level.min() / 2


def _demand(f, s):
    return s * f.frame_bits.mean()


def _power(f, s):
    return s * f.radiated_energy.sum() / f.on_time.sum()


def _picks(f):
    return np.eye(f.frames + 1)[:0:-2]


LIMITS = {
    "floor": lambda v, f, s: (_floor(f, s), v.level[1:]),
    "floor, with the start": lambda v, f, s: (_floor(f, s), v.level),
    "floor, in mWh": lambda v, f, s: (_floor(f, s) / 3.6, v.level[1::2] / 3.6),
    "floor, by a matrix": lambda v, f, s: (-_picks(f) @ v.level, -_floor(f, s)),
    "floor, through min": lambda v, f, s: (_floor(f, s), cp.min(v.level)),
    "floor, as a drop": lambda v, f, s: (v.level[0] - v.level[1:], s * f.level[0]),
    "floor, in each phase": lambda v, f, s: (
        _floor(f, s),
        v.level[1:] if f.phase_level is None else v.phase_level,
    ),
    "last level": lambda v, f, s: (1 - v.level[-1], 1 - s),
    "cycle": lambda v, f, s: (v.level[0], v.level[-1]),
    "cycle, less a little": lambda v, f, s: (2 * v.level[0] - s, 2 * v.level[-1]),
    "demand": lambda v, f, s: (_demand(f, s), v.frame_bits),
    "demand, reversed": lambda v, f, s: (_demand(f, s), v.frame_bits[::-2]),
    "demand, through min": lambda v, f, s: (_demand(f, s), cp.min(v.frame_bits)),
    "demand, by layer": lambda v, f, s: (_demand(f, s), cp.sum(v.layer_bits, axis=1)),
    "airtime": lambda v, f, s: (v.on_time, s * f.on_time.max()),
    "airtime, as a share": lambda v, f, s: (v.on_time / f.frame_length, s),
    "airtime, through max": lambda v, f, s: (cp.max(v.on_time), s * f.on_time.max()),
    "airtime, as sleep": lambda v, f, s: ((1 - s) * f.frame_length, v.duration[:, 0]),
    "peak": lambda v, f, s: (v.phase_radiated, _power(f, s) * v.duration),
    "peak, on the air": lambda v, f, s: (
        v.phase_radiated[:, 1:] / _power(f, s) - v.duration[:, 1:],
        0,
    ),
    "discharge": lambda v, f, s: (v.drawn, s * v.duration),
    "hardly any discharge": lambda v, f, s: (v.drawn, s / 6 * v.duration),
    "no discharge in a frame": lambda v, f, s: (v.drawn[-1], 0),
    "no charge in a frame": lambda v, f, s: (v.stored[0], 0),
    "no airtime in a frame": lambda v, f, s: (v.on_time[0], 0),
    "no power in a frame": lambda v, f, s: (v.phase_radiated[1], 0),
    "charge": lambda v, f, s: (v.stored, s / 2 * v.duration),
    "budget": lambda v, f, s: (cp.sum(v.radiated_energy), s * f.radiated_energy.sum()),
    "budget, as a mean": lambda v, f, s: (
        cp.mean(v.radiated_energy),
        s * f.radiated_energy.mean(),
    ),
    "wear": lambda v, f, s: (cp.sum(v.drawn), s * f.drawn.sum()),
    "kept anyway": lambda v, f, s: (cp.norm(v.radiated_energy), 100 * s),
}
#: Each looks like a limit, and is none.
NEAR_MISSES = {
    "bits and energy": lambda v, f, s: (_demand(f, s) + 0.3 * v.radiated_energy, v.frame_bits),
    "bits and level": lambda v, f, s: (_demand(f, s) + 0.5, v.frame_bits + v.level[1:]),
    "ceiling": lambda v, f, s: (v.level[1:], s * f.level[1:].max()),
    "few bits": lambda v, f, s: (v.frame_bits, s * f.frame_bits.max()),
    "long airtime": lambda v, f, s: (s * f.frame_length, v.on_time),
    "two levels": lambda v, f, s: (2 * _floor(f, s), v.level[1] + v.level[-1]),
    "half a cycle": lambda v, f, s: (v.level[1], v.level[-1]),
    "frame's energy": lambda v, f, s: (v.radiated_energy, s * f.radiated_energy.max()),
    "part of a budget": lambda v, f, s: (
        cp.sum(v.radiated_energy[1:]),
        s * f.radiated_energy[1:].sum(),
    ),
    "uneven budget": lambda v, f, s: (
        np.linspace(1, 1.01, f.frames) @ v.radiated_energy,
        s * f.radiated_energy.sum(),
    ),
    "peak and more": lambda v, f, s: (v.phase_radiated, _power(f, s) * v.duration + 0.01),
    "peak of the last frame": lambda v, f, s: (
        v.phase_radiated[1:, 1:],
        _power(f, s) * v.duration[:-1, 1:] + 0.1,
    ),
    "airtime of two": lambda v, f, s: (v.on_time[0] + v.on_time[1], s * f.on_time[:2].sum()),
    "floor in one phase": lambda v, f, s: (
        _floor(f, s),
        v.level[1:] - cp.sum(v.stored, axis=1) if f.phase_level is None else v.phase_level[:, 0],
    ),
}
#: A rule gives way by up to this much, for the difference that its duals are held to.
STEP = 3e-3


def limits(seed):
    """Own rules that are limits in other words, or nearly so, by the fast method and by cvxpy."""
    rng = np.random.default_rng([seed, 4])
    every = LIMITS | NEAR_MISSES
    names = {list(every)[seed % len(every)], *(_pick(rng, LIMITS) for _ in range(rng.integers(3)))}
    node = _node(
        rng,
        capacity=_pick(rng, [math.inf, rng.uniform(2, 4)]),
        leakage=_pick(rng, [0.0, rng.uniform(0.01, 0.1)]),
        packets=rng.random() < 0.2 and names <= set(LIMITS),
    )
    free = plain.replay(node, plain.optimum(node).plan).view
    shares = {name: rng.uniform(0.4, 0.95) for name in sorted(names)}

    def rule(name, by):
        def excess(v):
            left, right = every[name](v, free, shares[name])
            return left - right - by

        def wording(v):
            left, right = every[name](v, free, shares[name])
            return left <= right

        return Own(excess, wording)

    def eased(steps):
        rules = {name: rule(name, steps.get(name, 0.0)) for name in shares}
        return node.but(rules=rules, ceiling=not node.packets)

    problem = eased({})
    optimum = plain.optimum(problem).value
    steps = {
        name: STEP * rng.uniform(-1, 1, np.shape(each.value(free)))
        for name, each in problem.rules.items()
    }
    steps = {name: abs(step) if rng.random() < 0.7 else step for name, step in steps.items()}
    moved = {
        sign: plain.optimum(eased({name: sign * step for name, step in steps.items()})).value
        for sign in (1, -1)
    }

    def solved(method):
        try:
            solution = lcopt.solve(*problem.public(), method, **problem.keywords())
        except lcopt.InfeasibleError as error:
            return _outcome(judge.false_conflict(problem, error, optimum))
        except lcopt.UnsupportedError as error:
            fair = method == "fast" and (names - set(LIMITS) or optimum == -math.inf)
            return Outcome("certified" if fair else "uncertified", str(error))
        claim = judge.false_solution(problem, solution, optimum)
        if solution.certified and not claim:
            # The optimum is concave in the limits, so it lies under the duals' tangent.
            gain = sum(np.vdot(solution.duals[name], step) for name, step in steps.items())
            room = 2 * judge.TOLERANCE * (1 + optimum)
            if not moved[1] - optimum - room <= gain <= optimum - moved[-1] + room:
                differences = f"{moved[1] - optimum:.6g} and {optimum - moved[-1]:.6g}"
                claim = f"duals that give {gain:.6g} for differences of {differences}"
        return _outcome(claim and f"{method} gives {claim}", solution.certified)

    verdict, why = _worst(*(_guarded(solved, method) for method in ("fast", "cvxpy")))
    return Outcome(verdict, f"{sorted(names)}: {why}")


KINDS = {kind.__name__: kind for kind in (offsets, noise, ceilings, domains, limits)}


def _guarded(check, *arguments):
    try:
        with warnings.catch_warnings(action="ignore"):
            return check(*arguments)
    except plain.UndecidedError:
        return Outcome("undecided")
    except lcopt.SolverError as error:
        return Outcome("uncertified", str(error))
    except Exception as error:
        return Outcome("crashed", repr(error))


def outcome(kind, seed):
    return _guarded(KINDS[kind], seed)


def main(words=None):
    parser = argparse.ArgumentParser(prog="python -m tests.claims.families", description=__doc__)
    parser.add_argument("kind", nargs="?", default="all", choices=["all", *KINDS])
    parser.add_argument("count", nargs="?", type=int, default=200, help="seeds of each kind")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args(words)
    failed = False
    for kind in KINDS if arguments.kind == "all" else [arguments.kind]:
        started, seeds = time.perf_counter(), collections.defaultdict(list)
        for seed in range(arguments.first, arguments.first + arguments.count):
            verdict, why = outcome(kind, seed)
            seeds[verdict].append(seed)
            if verdict in (*BAD, "uncertified"):
                print(f"  {kind} {seed} is {verdict}. {why[:240]}", flush=True)
        counts = ", ".join(f"{len(seeds[verdict])} {verdict}" for verdict in GOOD + BAD)
        print(f"{kind}: {counts} ({time.perf_counter() - started:.0f} s)")
        for verdict in filter(seeds.get, BAD):
            print(f"  {verdict}: seeds {' '.join(map(str, seeds[verdict]))}")
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
