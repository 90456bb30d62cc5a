"""The search under a user's rules, objective or free start.

Each solve gives a point and duals. Until the bound meets the point's objective, the program is
scaled for that point and solved again. After that only a schedule is lacking, and the program is
refined: each entry gets a unit of its own, so that every rule holds entry by entry.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from lcopt.check.claims import RULE_SLACK, TOLERANCE, is_zero_optimum, proven_gap
from lcopt.check.evaluation import Evaluator, Sized
from lcopt.check.expressions import greatest_label
from lcopt.check.replay import Fields
from lcopt.check.rule_set import Judged, Judgement, RuleSet, Values
from lcopt.kernels.instance import Instance
from lcopt.kernels.strategy import strategy_of
from lcopt.methods.convex.candidates import candidates_near, silent_candidate
from lcopt.methods.convex.cones import ratio
from lcopt.methods.convex.joined_rules import ConicRules
from lcopt.methods.convex.magnitudes import OwnScale, Sizes, first_own_scale
from lcopt.methods.convex.prices import Reading, prove
from lcopt.methods.convex.program import Point, Program
from lcopt.methods.convex.scale import (
    NOISE,
    Mask,
    Scale,
    called_in,
    expected_powers,
    first_guess,
    first_layers,
    halfway,
    refined,
    rescaled,
    running_on_noise,
    useful_layers,
    worth_starting_small,
)
from lcopt.methods.convex.schedules import layer_powers, with_energy_for_its_bits, without_noise
from lcopt.methods.convex.solvers import Step
from lcopt.system.checks import Array
from lcopt.system.schedule import Schedule

#: The most refinements of one point, and the most rounds in which layers are called in.
_MOST_REFINEMENTS, _MOST_CALLS = 4, 3

#: The margins of `rescaled` as shares of the tolerance. Each is tried twice, in turn.
_MARGINS = (0.02, 0.002, 0.1)

#: Waste is tried once every schedule without it misses the solver's objective by this share.
_WORTH_WASTING = 1e-4

#: No bound comes nearer to an objective than this share of it, however small its terms are.
_ROUNDING = 2e-15


class Built(NamedTuple):
    """A program and the rules that are joined to it."""

    program: Program
    conic: ConicRules


def join(
    rules: RuleSet,
    scale: Scale,
    own: OwnScale,
    expected: float | None = None,
    point: Evaluator | None = None,
    *,
    live: bool = False,
) -> Built:
    """Return the physics at `scale`, joined to `rules`; the rest is as for `ConicRules`."""
    units = scale.units._replace(sent_bits=scale.units.sent_bits * rules.sends)
    scale = dataclasses.replace(scale, units=units)
    instance, free_start = Instance.on(rules.horizon), rules.problem.free_start
    # A level that nothing reads may lie under the true one, which takes a third less time.
    battery = (rules.fields.level, rules.fields.stored, rules.fields.drawn)
    exact = live or free_start or scale.local or any(map(rules.reads, battery))
    program = Program(instance, scale, exact_level=exact, free_start=free_start)
    flags = {"near": scale.local, "live": live}
    return Built(program, ConicRules(rules, program, own, scale.origin, expected, point, **flags))


def worth(judgement: Judgement) -> float:
    """Return the size against which a search aims: the objective, or its terms if they are less."""
    return min(abs(judgement.objective), judgement.terms or math.inf)


class RuleSearch:
    """The best schedule and the best bound so far, which may come from different attempts.

    Args:
        rules: The rules and the objective.
        tolerance: The gap to reach.
        first: The problem at the first guess, if it has been built.
        without_rules: Gives the optimum without rules, or None, for the layers to start with.
        own: Values of the user's variables that suit a silent radio, if they are known.

    Attributes:
        proof: The least bound on the objective.
        nearest: Of the schedules that break a rule, the one that breaks them least.
        claimed: The objective at each of the solver's points, before rounding.
    """

    def __init__(
        self,
        rules: RuleSet,
        tolerance: float,
        first: Built | None = None,
        without_rules: Callable[[], Schedule | None] = lambda: None,
        own: Values | None = None,
    ) -> None:
        self.rules, self.instance, self.tolerance = rules, Instance.on(rules.horizon), tolerance
        self.proof, self.claimed = Reading(), list[float]()
        self.nearest: Judged | None = None
        self._kept: list[Judged] = []
        self._distance = math.inf
        self._worth: float | None = None
        self._point: Evaluator | None = None
        self._first = first
        self._solved: tuple[Scale, OwnScale] | None = None
        self._refinements = self._ever_refined = self._calls = self._failures = 0
        self._guess, self._own = self._coarse, self._coarse_own = first_scales(rules, own)
        self._layers: Mask = np.ones(self.instance.link.channel.layers, dtype=bool)
        if first is None and worth_starting_small(self.instance):
            self._layers = first_layers(self.instance, self._guess, without_rules())
        elif strategy_of(self.instance.link).depth > 1 and not rules.reads(rules.fields.sent_bits):
            self._layers = useful_layers(self.instance)

    @property
    def upper(self) -> float:
        """The least bound."""
        return self.proof.upper

    @property
    def best(self) -> Judged | None:
        """Of the schedules that keep every rule, the one with the least gap or else most gain."""

        def rank(found: Judged) -> tuple[bool, bool, float, float]:
            gap = self._gap_of(found.judgement)
            return gap > self.tolerance, self._owes_to_slack(found), gap, -found.judgement.objective

        return min(self._kept, key=rank, default=None)

    @property
    def gap(self) -> float:
        """The gap proven so far; infinite until a schedule keeps the rules."""
        return math.inf if (best := self.best) is None else self._gap_of(best.judgement)

    @property
    def done(self) -> bool:
        """Whether the gap is within the tolerance.

        A few more solves are spent on an optimum that may not be 0, on one that may have been
        reached through the slack of a rule, and on one whose terms are smaller than it is.
        """
        if (best := self.best) and self.proof.hopeless:  # The solver's word is all there will be.
            return self._shortfall(best, self.claimed[-1] if self.claimed else 0.0) < self.tolerance
        if best is None or self.gap > self.tolerance:
            return False
        objective, terms, *_ = best.judgement
        if len(self.claimed) >= (8 if self._coarse.origin else 4):
            return True
        if is_zero_optimum(objective, self.upper, terms, self.tolerance):
            return self.gap <= 1e-13
        aim = max(self.tolerance * (terms or math.inf), _ROUNDING * abs(objective))
        return abs(self.upper - objective) <= aim and not self._owes_to_slack(best)

    def _owes_to_slack(self, found: Judged) -> bool:
        """Whether the objective gains much by rules that hold only within their slack."""
        gain = 0.0
        for name, duals in (self.proof.duals or {}).items():
            pairs = zip((x for x in duals if x.size), found.judgement.excesses[name], strict=True)
            gain += sum(x @ np.ravel(y, order="F") for x, y in pairs)
        return bool(gain > self.tolerance / 10 * worth(found.judgement))

    def _gap_of(self, judgement: Judgement) -> float:
        return proven_gap(judgement.objective, self.upper, judgement.terms, self.tolerance)

    def build(self, scale: Scale | None) -> cp.Problem:
        """Return the problem at `scale`."""
        self._scale = scale or self._guess
        if scale is None and self._first is not None:
            self.built = self._first
        else:
            used = self._scale.only(self.instance, self._layers)
            self.built = join(self.rules, used, self._own, self._worth, self._point)
        return self.built.conic.problem

    def take(self, solved: bool) -> Step:
        """Try the solved problem's duals and its point. Return the next scale."""
        program, conic = self.built
        point = program.point(conic.objective_unit) if solved else None
        if point is None:
            return self._wider_guess() or self._without_a_point()
        last, self._failures = program.scale, 0
        if not last.fine:
            self._solved = self._scale, self._own
        plain = without_noise(self.instance, point.fields, last, NOISE)
        claims = [
            self.rules.judge(point.fields, conic.own_values(), last.origin),
            self.rules.judge(plain, conic.own_values(NOISE), last.origin),
        ]
        self.claimed.append(claims[0].objective)
        self._worth = worth(claims[0])
        values = self.rules.by_id(point.fields) | conic.own_values()
        origins = {self.rules.fields.level.id: last.origin}
        self._point = Evaluator(
            {k: Sized(x, 0.0, origins.get(k, 0.0)) for k, x in values.items()}, 0.0
        )
        proof = self.proof
        if not (last.fine and self._meets(claims)):
            proof = self.take_duals(point, claims)
        if self._call_in(proof, claims):
            return Step(self._scale, progress=True)
        thorough = self._meets(claims, 1e3) or math.isinf(self.upper) or len(self.claimed) > 2
        self.take_point(point.fields, claimed=claims[0].objective, thorough=thorough)
        if self.done:
            return Step(self._scale)
        far = not abs(self.upper - claims[0].objective) <= worth(claims[0]) + claims[0].terms
        if far and (wider := self._wider_guess()):
            return wider
        if last.fine and conic.problem.status != cp.OPTIMAL and not self._meets(claims, 1e3):
            return self._without_a_point()
        return self._next_step(point, proof, claims)

    def _next_step(self, point: Point, proof: Reading, claims: Sequence[Judgement]) -> Step:
        """Refine `point` if the bound has met it, or else seek a better bound at its scale."""
        last, distance = self.built.program.scale, self._distance
        self._distance = min(distance, abs(self.upper - claims[0].objective))
        wanted = last.layer_power if proof.physics is None else proof.physics.layer_power
        used = layer_powers(self.instance, point.fields)[0]
        power = expected_powers(self.instance, last, point.fields.duration, used, wanted)
        # A schedule is worth having even where no good bound can be found.
        bounded = self._meets(claims) or (len(self.claimed) >= 4 and not self._kept)
        if not (last.fine and bounded):
            self._rescale(point, power)
        settled = last.fine or self._coarse.local
        if bounded and settled and self._refinements < _MOST_REFINEMENTS:
            self._refinements += 1
            needed = needed_frames(self.rules, claims[1])
            needed |= running_on_noise(self.instance, point.fields, last.units)
            fields = with_energy_for_its_bits(self.instance, point.fields, last.units)
            scale = refined(self.instance, last, fields, power, needed)
            finer, high = bool(needed.any()), last.origin + fields.level if last.origin else None
            self._own = self.built.conic.next_own_scale(scale.units, high, finer=finer)
            self._ever_refined += 1
            return Step(scale, self._ever_refined <= (2 * _MOST_REFINEMENTS if finer else 1))
        self._own, self._refinements = self._coarse_own, 0
        return Step(self._coarse, not settled or self._distance < distance / 2)

    def take_duals(self, point: Point, claims: Sequence[Judgement] = ()) -> Reading:
        """Keep the last solve's bound if it is the least, and return it."""

        def enough(proof: Reading) -> bool:
            near = self._meets(claims, 0.5, proof.upper)
            return near or self._layers_for(proof, claims) is not self._layers

        proof = prove(self.built.conic, self.built.program.scale, point, enough)
        if proof.upper < self.proof.upper or math.isinf(self.proof.upper):
            self.proof = proof
        return proof

    def take_point(
        self,
        fields: Fields[Array],
        *,
        claimed: float = math.inf,
        tidy: bool = True,
        thorough: bool = True,
    ) -> None:
        """Keep the best of the schedules near `fields`; stop once one is as good as `claimed`."""
        (program, conic), radiated = self.built, fields.radiated.sum() * (1 + NOISE)
        near = functools.partial(
            candidates_near, self.rules, fields, program.scale, conic, tidy=tidy, thorough=thorough
        )
        for wasting in (False, True):
            for found in near(wasting=wasting):
                if not found.judgement.breaches:
                    self.offer(found)
                    as_good = self._shortfall(found, claimed) < self.tolerance / 100
                    if self.done or (as_good and not thorough):
                        return
                elif found.played.fields.radiated.sum() <= radiated and not wasting:
                    self.nearest = min(found, self.nearest or found, key=worst_breach)
            close = any(self._shortfall(x, claimed) < _WORTH_WASTING for x in self._kept)
            if close or not (thorough and self.rules.problem.has_own_functions):
                return

    @staticmethod
    def _shortfall(found: Judged, claimed: float) -> float:
        distance = abs(claimed - found.judgement.objective)
        return distance and distance / (worth(found.judgement) or 1e-300)

    def offer(self, found: Judged) -> None:
        """Keep `found` if it keeps the rules and is among the best."""
        if not found.judgement.breaches:
            # The bound may yet fall below one that gained by the slack of a rule, so a few stay.
            ranked = sorted([*self._kept, found], key=lambda each: -each.judgement.objective)
            lower = [each for each in ranked[3:] if each.judgement.objective <= self.upper]
            self._kept = ranked[:3] + lower[:1]

    def prefer(self, found: Judged) -> None:
        """Make `found` the best schedule, if it keeps the rules and is within the tolerance."""
        if not found.judgement.breaches and self._gap_of(found.judgement) <= self.tolerance:
            self._kept = [found]

    def _meets(
        self, claims: Sequence[Judgement], slack: float = 0.7, upper: float | None = None
    ) -> bool:
        """Whether the bound is as near to the objective at a point as the tolerance needs."""
        upper = self.upper if upper is None else upper
        near = slack * self.tolerance
        return math.isfinite(upper) and any(
            abs(upper - objective)
            <= near
            * max(min(abs(upper), terms or math.inf), 1e-3 * terms * (abs(upper) < near * terms))
            for objective, terms, *_ in claims
        )

    def _layers_for(self, proof: Reading, claims: Sequence[Judgement]) -> Mask:
        """Return the layers that `proof` asks for, or `_layers` itself if it needs no more."""
        if self._layers.ndim == 1 or self._scale.fine or proof.physics is None or not claims:
            return self._layers
        enough = self.tolerance / 5 * abs(claims[0].objective)
        values = proof.physics.phase_values
        return called_in(self._layers, values, self.instance.length, enough)

    def _call_in(self, proof: Reading, claims: Sequence[Judgement]) -> bool:
        """Add the layers that the prices ask for, and return whether there were any."""
        if (wider := self._layers_for(proof, claims)) is self._layers:
            return False
        self._calls += 1
        self._layers = wider if self._calls <= _MOST_CALLS else np.ones(wider.shape[1], dtype=bool)
        return True

    def _rescale(self, point: Point, power: Array) -> None:
        """Make the scale of `point` the one at which the next bound is sought."""
        rules, (program, conic), level = self.rules, self.built, point.fields.level
        if rules.problem.free_start:
            self._guess = guess_with_free_start(rules, max(level[0] - level.min(), 0.0))
        self._coarse = rescaled(
            self.instance,
            self._guess,
            program.scale,
            point.fields,
            power,
            margin=min(self.tolerance, TOLERANCE) * _MARGINS[(len(self.claimed) - 1) // 2 % 3],
            objective_share=objective_share(rules, self._guess, point.fields, conic),
            decisive=decisive_energy(point, self._worth or 0.0, conic),
        )
        old, moved = self._coarse, max(np.ptp(level), self.instance.energy_scale)
        origin = rules.problem.physics.origin_for(old.origin + float(old.level[0]), moved)
        origin *= rules.follows_the_level
        around = old.level + (old.origin - origin)
        self._coarse = dataclasses.replace(old, level=around, origin=origin)
        self._coarse_own = conic.next_own_scale(old.units, old.origin + level if origin else None)

    def _wider_guess(self) -> Step | None:
        """Give up the guess that the level stays near a high start, if that was the guess."""
        if not self._guess.origin or self.rules.problem.free_start or len(self.claimed) > 2:
            return None
        self._guess = self._coarse = first_guess(self.instance)
        self._own = self._coarse_own = first_own_scale(self.rules, self._guess.units)
        self._worth = self._point = None
        return Step(self._coarse, progress=True)

    def _without_a_point(self) -> Step:
        """Go back from a refinement, take in every layer, or doubt the scale."""
        self._refinements = 0
        if self._layers.ndim == 2 and not self._scale.fine:
            self._layers, self._own = np.ones(self._layers.shape[1], dtype=bool), self._coarse_own
            return Step(self._coarse, progress=True)
        self._failures += not self._scale.fine
        if self._failures > 1 and self._solved is not None:
            scale, own = self._solved
            self._coarse = halfway(self._coarse, scale)
            units = {key: np.sqrt(x * own.units[key]) for key, x in self._coarse_own.units.items()}
            self._coarse_own = own._replace(units=units)
        elif self._failures > 1 and self.rules.problem.free_start:
            start = 1e4 * self._guess.units.level.max()
            self._guess = self._coarse = guess_with_free_start(self.rules, start)
            self._coarse_own = first_own_scale(self.rules, self._guess.units)
        elif self._failures > 1:  # A user's variable may have to go much further than was guessed.
            self._coarse_own = self._coarse_own.times(1e5)
        self._own = self._coarse_own
        return Step(self._coarse)


def worst_breach(found: Judged) -> float:
    """Return the greatest share of its terms by which a schedule breaks a rule."""
    return max((float(breach.share.max()) for breach in found.judgement.breaches), default=0.0)


def first_scales(rules: RuleSet, own: Values | None = None) -> tuple[Scale, OwnScale]:
    """Return the first guess at the fields and at the user's variables.

    If the rules seem to hold the level near a high start, levels count from the start, and only
    what the rules leave of it is expected to be spent. `own` is as for `silent_candidate`.
    """
    problem, instance = rules.problem, Instance.on(rules.horizon)
    origin = problem.physics.origin_for(problem.fullest_start, instance.energy_scale)
    known = all(x.value is not None for _, part in rules.parts() for x in part.parameters())
    high = origin and not problem.free_start and rules.follows_the_level and known
    silent = silent_candidate(rules, own) if high else None
    if silent and problem.physics.origin_for(origin, spent := _spendable(rules, silent)):
        guess = dataclasses.replace(first_guess(instance, start=spent), origin=origin)
        return guess, first_own_scale(rules, guess.units, origin, silent.own)
    guess = guess_with_free_start(rules) if problem.free_start else first_guess(instance)
    return guess, first_own_scale(rules, guess.units)


def _spendable(rules: RuleSet, silent: Judged) -> float:
    """Return about how far the level of a silent radio can sink before a rule minds, J."""
    played, key = silent.played, rules.fields.level.id
    values, start = rules.sized(played.fields, silent.own, played.origin), float(played.level[0])
    slope = np.linspace(0.0, 1.0, played.fields.level.size)

    def excesses(spent: float) -> Array:
        level = np.maximum(values[key].value - spent * slope, -played.origin)
        evaluate = Evaluator({**values, key: values[key]._replace(value=level)}, RULE_SLACK)
        found = ((side, evaluate(side.excess).value.ravel()) for _, side in rules.sides())
        return np.hstack([0.0, *(abs(x) if side.equation else x.clip(0.0) for side, x in found)])

    before = excesses(0.0)
    for spent in start * 10.0 ** -np.arange(16):
        if (excesses(spent) <= before).all():
            break
    return min(3 * float(spent), start)


def guess_with_free_start(rules: RuleSet, spent: float | None = None) -> Scale:
    """Return `first_guess` for a free start of which `spent` J are used up.

    By default all of a full battery is used up, unless there is a harvest and something that
    reads the start.
    """
    instance, level = Instance.on(rules.horizon), rules.fields.level
    capacity, parts = instance.link.battery.capacity, [part for _, part in rules.parts()]
    asked = 0.0
    for part in parts[:-1]:  # A rule on the level alone tells how high it may have to be.
        if {x.id for x in part.variables()} == {level.id} and part.is_affine():
            constant, factor = Sizes({level.id: 0.0}).size(part), Sizes({}).spread(part)
            asked = min(max(asked, float(ratio(constant, factor).max())), capacity)
    if spent is None:
        start = {level.id: np.eye(1, level.size)[0]}
        tied = any(greatest_label(part, start).any() for part in parts)
        drawn = float(instance.length @ instance.idle_discharge)
        harvested = instance.harvest.any() or instance.packets.any()
        spent = drawn if (tied and harvested) or math.isinf(capacity) else capacity
    guess = first_guess(instance, start=min(spent, capacity))
    if origin := rules.problem.physics.origin_for(asked, guess.units.level.max()):
        return dataclasses.replace(guess, origin=origin)
    units = guess.units._replace(level=np.maximum(guess.units.level, asked))
    return dataclasses.replace(guess, units=units)


def objective_share(rules: RuleSet, guess: Scale, fields: Fields[Array], last: ConicRules) -> float:
    """Return the objective's size at a point, as a share of its size at `guess`."""
    high = last.form.origin + fields.level if last.form.origin else None
    objective, usual = rules.hinges.objective, last.next_own_scale(guess.units, high)
    at_point = Fields(*map(abs, fields))._replace(level=guess.units.level)
    found = {
        key: np.where(usual.origins[key], usual.units[key], abs(value))
        for key, value in last.own_values(NOISE).items()
    }
    whole = float(Sizes({**rules.by_id(guess.units), **usual.units}).spread(objective))
    part = float(Sizes(rules.by_id(at_point) | found).spread(objective))
    return part / whole if 0 < whole < math.inf and part < whole else 1.0


def decisive_energy(point: Point, objective: float, last: ConicRules) -> Array:
    """Return, for each level, the energy that is worth the whole `objective` at its prices, J."""
    least = 1e-8 * last.objective_unit
    worth = max(abs(objective), least) if math.isfinite(objective) else last.objective_unit
    prices = abs(np.concatenate([[0.0], point.prices.ravel(), [0.0]]))
    return worth / np.maximum(np.maximum(prices[:-1], prices[1:]), 1e-100)


def needed_frames(rules: RuleSet, without_noise: Judgement) -> Mask:
    """Return the frames that a rule reads where it fails by far once the noise is gone, (K,)."""
    marks = np.zeros(rules.horizon.frames + 1)
    for breach in without_noise.breaches:
        if (far := breach.share > 1e-3).any():
            first, last = rules.frames_read(breach.side.excess)
            np.add.at(marks, first[far], 1)
            np.add.at(marks, last[far] + 1, -1)
    return np.cumsum(marks)[:-1] > 0
