"""The search under a user's rules, objective or free start.

Each solve gives a point and duals. Until the bound meets the point's objective, the program is
scaled for that point and solved again. After that only a schedule is lacking, and the program is
refined: each entry gets a unit of its own, so that every rule holds entry by entry.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from lcopt.check.claims import TOLERANCE, is_zero_optimum, proven_gap
from lcopt.check.fields import Fields
from lcopt.check.rule_set import Judgement, RuleSet, Values
from lcopt.methods.convex import layers
from lcopt.methods.convex.attempts import Step
from lcopt.methods.convex.candidates import Candidate, candidates_near
from lcopt.methods.convex.conic import ConicRules
from lcopt.methods.convex.own_units import own_units
from lcopt.methods.convex.program import Point, Program
from lcopt.methods.convex.rule_bound import Proof, prove
from lcopt.methods.convex.rule_scale import (
    decisive_energy,
    first_scale,
    needed_frames,
    objective_share,
)
from lcopt.methods.convex.scale import (
    NOISE,
    Mask,
    Scale,
    expected_powers,
    halfway,
    refined,
    rescaled,
    running_on_noise,
)
from lcopt.methods.convex.schedules import layer_powers, with_energy_for_its_bits, without_noise
from lcopt.results.solution import Solution
from lcopt.system.checks import Array

#: The most refinements of one point, and the most rounds in which layers are called in.
_MOST_REFINEMENTS, _MOST_CALLS = 4, 3

#: The margins of `rescaled` as shares of the tolerance. Each is tried twice, in turn.
_MARGINS = (0.02, 0.002, 0.1)


class Built(NamedTuple):
    """A program and the rules that are joined to it."""

    program: Program
    conic: ConicRules


def join(
    rules: RuleSet, scale: Scale, own: Values, expected: float | None = None, *, live: bool = False
) -> Built:
    """Return the physics at `scale`, joined to `rules`; the rest is as for `ConicRules`."""
    units = scale.units._replace(sent_bits=scale.units.sent_bits * rules.sends)
    scale = dataclasses.replace(scale, units=units)
    program = Program(rules.instance, scale, exact_level=True, free_start=rules.free_start)
    return Built(program, ConicRules(rules, program, own, expected, live=live))


class RuleSearch:
    """The best schedule and the best bound so far, which may come from different attempts.

    Args:
        rules: The rules and the objective.
        tolerance: The gap to reach.
        first: The problem at the first guess, if it has been built.
        without_rules: Gives the optimum without rules, or None, for the layers to start with.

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
        without_rules: Callable[[], Solution | None] = lambda: None,
    ) -> None:
        self.rules, self.instance, self.tolerance = rules, rules.instance, tolerance
        self.proof, self.claimed = Proof(), list[float]()
        self.nearest: Candidate | None = None
        self._kept: list[Candidate] = []
        self._distance = math.inf
        self._first = first
        self._solved: tuple[Scale, Values] | None = None
        self._refinements = self._ever_refined = self._calls = self._failures = 0
        self._guess = self._coarse = first_scale(rules)
        self._own = self._coarse_own = own_units(rules, self._guess.units)
        self._layers: Mask = np.ones(self.instance.link.channel.layers, dtype=bool)
        if first is None and layers.worth_starting_small(self.instance):
            self._layers = layers.first_layers(self.instance, self._guess, without_rules())
        elif self.instance.link.strategy == "lsc" and not rules.reads(rules.fields.sent_bits):
            self._layers = layers.useful_layers(self.instance)

    @property
    def upper(self) -> float:
        """The bound; 0 bits for a link that can send none."""
        silent = self.rules.goal is None and self.rules.fullest.silence
        return min(self.proof.upper, 0.0 if silent else math.inf)

    @property
    def best(self) -> Candidate | None:
        """Of the schedules that keep every rule, the one with the least gap or else most gain."""

        def rank(found: Candidate) -> tuple[bool, bool, float, float]:
            gap = self._gap_of(found.judgement)
            return gap > self.tolerance, self._owes_to_slack(found), gap, -found.objective

        return min(self._kept, key=rank, default=None)

    @property
    def gap(self) -> float:
        """The gap proven so far; infinite until a schedule keeps the rules."""
        return math.inf if (best := self.best) is None else self._gap_of(best.judgement)

    @property
    def done(self) -> bool:
        """Whether the gap is within the tolerance.

        A few more solves are spent on an optimum that may not be 0, and on one that may have been
        reached through the slack of a rule.
        """
        if (best := self.best) is None or self.gap > self.tolerance:
            return False
        if len(self.claimed) >= 4:
            return True
        if is_zero_optimum(best.objective, self.upper, best.judgement.terms, self.tolerance):
            return self.gap <= 1e-13
        return not self._owes_to_slack(best)

    def _owes_to_slack(self, found: Candidate) -> bool:
        gain = found.judgement.gain_by_slack(self.proof.duals or {})
        return gain > self.tolerance / 10 * abs(found.objective)

    def _gap_of(self, judgement: Judgement) -> float:
        return proven_gap(judgement.objective, self.upper, judgement.terms, self.tolerance)

    def build(self, scale: Scale | None) -> cp.Problem:
        """Return the problem at `scale`."""
        self._scale = scale or self._guess
        if scale is None and self._first is not None:
            self.built = self._first
        else:
            used = self._scale.only(self.instance, self._layers)
            expected = self.claimed[-1] if self.claimed else None
            self.built = join(self.rules, used, self._own, expected)
        return self.built.conic.problem

    def take(self, solved: bool) -> Step:
        """Try the solved problem's duals and its point. Return the next scale."""
        program, conic = self.built
        point = program.point(conic.objective_unit) if solved else None
        if point is None:
            return self._without_a_point()
        last, self._failures = program.scale, 0
        if not last.fine:
            self._solved = self._scale, self._own
        plain = without_noise(self.instance, point.fields, last.units, NOISE)
        claims = [
            self.rules.judge(point.fields, conic.own_values()),
            self.rules.judge(plain, conic.own_values(NOISE)),
        ]
        self.claimed.append(claims[0].objective)
        proof = self.proof
        if not (last.fine and self._meets(claims)):
            proof = self.take_duals(point, claims)
        if self._call_in(proof, claims):
            return Step(self._scale, progress=True)
        thorough = self._meets(claims, 1e3) or math.isinf(self.upper) or len(self.claimed) > 2
        self.take_point(point.fields, claimed=claims[0].objective, thorough=thorough)
        if self.done:
            return Step(self._scale)
        if last.fine and conic.problem.status != cp.OPTIMAL and not self._meets(claims, 1e3):
            return self._without_a_point()
        return self._next_step(point, proof, claims)

    def _next_step(self, point: Point, proof: Proof, claims: Sequence[Judgement]) -> Step:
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
            finer = bool(needed.any())
            self._own = own_units(self.rules, scale.units, self.built.conic, finer=finer)
            self._ever_refined += 1
            return Step(scale, self._ever_refined <= (2 * _MOST_REFINEMENTS if finer else 1))
        self._own, self._refinements = self._coarse_own, 0
        return Step(self._coarse, not settled or self._distance < distance / 2)

    def take_duals(self, point: Point, claims: Sequence[Judgement] = ()) -> Proof:
        """Keep the last solve's bound if it is the least, and return it."""

        def enough(proof: Proof) -> bool:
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
        program, conic = self.built
        near = candidates_near(
            self.rules, fields, program.scale.units, conic, tidy=tidy, thorough=thorough
        )
        for found in near:
            if not found.judgement.breaches:
                self.offer(found)
                as_good = proven_gap(found.objective, claimed) < self.tolerance / 100
                if self.done or (as_good and not thorough):
                    return
            elif found.fields.radiated.sum() <= fields.radiated.sum() * (1 + NOISE):
                self.nearest = min(found, self.nearest or found, key=lambda x: x.worst_breach)

    def offer(self, found: Candidate) -> None:
        """Keep `found` if it keeps the rules and is among the best."""
        if not found.judgement.breaches:
            # The bound may yet fall below one that gained by the slack of a rule, so a few stay.
            ranked = sorted([*self._kept, found], key=lambda each: -each.objective)
            lower = [each for each in ranked[3:] if each.objective <= self.upper]
            self._kept = ranked[:3] + lower[:1]

    def _meets(
        self, claims: Sequence[Judgement], slack: float = 0.7, upper: float | None = None
    ) -> bool:
        """Whether the bound is as near to the objective at a point as the tolerance needs."""
        upper = self.upper if upper is None else upper
        near = slack * self.tolerance
        return math.isfinite(upper) and any(
            abs(upper - objective)
            <= near * max(abs(upper), 1e-3 * terms * (abs(upper) < near * terms))
            for objective, terms, *_ in claims
        )

    def _layers_for(self, proof: Proof, claims: Sequence[Judgement]) -> Mask:
        """Return the layers that `proof` asks for, or `_layers` itself if it needs no more."""
        if self._layers.ndim == 1 or self._scale.fine or proof.physics is None or not claims:
            return self._layers
        enough = self.tolerance / 5 * abs(claims[0].objective)
        values = proof.physics.phase_values
        return layers.called_in(self._layers, values, self.instance.length, enough)

    def _call_in(self, proof: Proof, claims: Sequence[Judgement]) -> bool:
        """Add the layers that the prices ask for, and return whether there were any."""
        if (wider := self._layers_for(proof, claims)) is self._layers:
            return False
        self._calls += 1
        self._layers = wider if self._calls <= _MOST_CALLS else np.ones(wider.shape[1], dtype=bool)
        return True

    def _rescale(self, point: Point, power: Array) -> None:
        """Make the scale of `point` the one at which the next bound is sought."""
        rules, (program, conic), level = self.rules, self.built, point.fields.level
        if rules.free_start:
            self._guess = first_scale(rules, max(level[0] - level.min(), 0.0))
        self._coarse = rescaled(
            self.instance,
            self._guess,
            program.scale,
            point.fields,
            power,
            margin=min(self.tolerance, TOLERANCE) * _MARGINS[(len(self.claimed) - 1) // 2 % 3],
            objective_share=objective_share(rules, self._guess, point.fields, conic),
            decisive=decisive_energy(point, self.claimed[-1], conic),
        )
        self._coarse_own = own_units(rules, self._coarse.units, conic)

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
            self._coarse_own = {key: np.sqrt(x * own[key]) for key, x in self._coarse_own.items()}
        elif self._failures > 1 and self.rules.free_start:
            start = 1e4 * self._guess.units.level.max()
            self._guess = self._coarse = first_scale(self.rules, start)
            self._coarse_own = own_units(self.rules, self._guess.units)
        elif self._failures > 1:  # A user's variable may have to go much further than was guessed.
            self._coarse_own = {key: 1e5 * unit for key, unit in self._coarse_own.items()}
        self._own = self._coarse_own
        return Step(self._coarse)
