"""Recognise the limits in a user's own rules, however they are arranged.

Each rule is read as rows. Adding rows together takes out the variables of a maximum or a minimum,
and what the physics fixes. A row that then has the pattern of a limit becomes that limit, and any
other is left out. So the result is a relaxation, whose optimum is the user's if it keeps the rest.

Nothing here is trusted. The checker tests that each limit follows from the rule, by the record of
which rows were added, and it judges the schedule by the rules as they were stated.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lcopt.check.claims import Bound, Refutation, Replayed
from lcopt.check.implied import ROUNDING, Implied, Relaxation, Rows, is_the_worst_frame, rows_of
from lcopt.check.limits import holds_objective, place_of
from lcopt.check.problem import Problem
from lcopt.check.rule_set import RuleSet
from lcopt.errors import UnsupportedError
from lcopt.objectives import max_min_fairness
from lcopt.system.checks import Array, read_only
from lcopt.system.ready_made import Objective, ReadyMade, Rule, Statement

Index = NDArray[np.intp]
Mask = NDArray[np.bool_]
#: What a limit says; its values; for each entry its row or −1; and what each row is divided by.
_Limit = tuple[Statement, Array, Index, Array]

#: The stand-ins in the order of their columns. Any column after them is a variable of cvxpy's.
_DURATION, _RADIATED, _STORED, _DRAWN, _LEVEL, _SENT, _BITS, _OTHER = range(8)

#: The floor that stands for a rule which no schedule can keep, J.
_OUT_OF_REACH = 1e100


class Recognised:
    """A problem with rules or an objective of the user's own, and its relaxation to limits.

    Args:
        asked: The user's problem.
        loose: Whether each limit gives way by its rounding, as a refutation needs.

    Attributes:
        problem: The relaxation, which has `limits`.
        left_out: The names of the rules that say more than their limits do.

    Raises:
        UnsupportedError: The objective is not one that the fast method takes, or the user brings
            variables, whose values only a conic solver would find.
    """

    def __init__(self, asked: Problem, *, loose: bool = False) -> None:
        self._rules = rules = RuleSet.of(asked)
        self._implied: dict[str, Implied] = {}
        self.left_out, objective = list[str](), asked.objective
        ready = {name: rule for name, rule in asked.rules.items() if place_of(rule)}
        if not holds_objective(objective):
            self._implied[asked.unused_name("")] = found = _objective_of(rules)
            objective = found.ready
        if rules.own_variables:
            raise refusal(f"a rule with a variable of its own, {rules.own_variables[0].name()}")
        for name in (name for name in asked.rules if name not in ready):
            if isinstance(asked.rules[name], ReadyMade):
                self.left_out.append(name)
                continue
            patterns = _Patterns(rules, rows_of(rules, name), loose=loose)
            for rule, multipliers in patterns.limits():
                key = asked.unused_name(f"{name}, limit {len(ready)}")
                ready[key], self._implied[key] = rule, Implied(name, rule, multipliers)
            self.left_out += [name] * (not patterns.complete)
        self.problem = asked.with_rules(ready, objective)

    @cached_property
    def _relaxation(self) -> Relaxation:
        return Relaxation(self._rules, self.problem, self._implied.values())

    def carried(self, evidence: Replayed | Refutation | Bound | None) -> Any:
        """Return what the checker makes of the relaxation's evidence for the user's problem."""
        if isinstance(evidence, Replayed):
            return self._judged(evidence).replayed
        if isinstance(evidence, Refutation):
            return self._relaxation.refutation(evidence)
        return self._relaxation.bound(evidence)

    def _judged(self, found: Replayed) -> Any:
        assert found.schedule.level is not None
        return self._rules.judge_schedule(found.schedule, float(found.schedule.level[0]), {})

    def refusal(self, found: Replayed | None = None) -> UnsupportedError:
        """Return the error for a relaxation that settles nothing, or whose answer is `found`."""
        broken = [breach.name for breach in self._judged(found).judgement.breaches] if found else []
        names = ", ".join(map(repr, dict.fromkeys(broken or self.left_out or self._rules.rules)))
        why = ", which the answer under its limits breaks" * bool(broken)
        return refusal(f"the rule {names}{why}")

    def duals(self, found: Mapping[str, Any]) -> dict[str, Any]:
        """Return the duals of the user's rules in their own shapes and units, from the limits'."""
        result = {}
        for name, given in self._rules.problem.rules.items():
            if place_of(given):
                result[name] = found[name]
                continue
            ours = [(key, x) for key, x in self._implied.items() if x.source == name]
            by_row: Any = sum(np.ravel(found[key], order="F") @ x.multipliers for key, x in ours)
            places, duals = iter(rows_of(self._rules, name).places if ours else ()), []
            for side in (rule := self._rules.rules[name]).sides:
                duals.append(np.zeros(side.excess.size))
                for sign in (1, -1)[: (1 + side.equation) * bool(side.excess.size)]:
                    duals[-1] += sign * by_row[place] if (place := next(places, None)) else 0.0
            result[name] = rule.as_written(duals)
        return result


def refusal(what: str) -> UnsupportedError:
    """Return the error for what the fast method cannot take."""
    return UnsupportedError(f"The fast method cannot honour {what}; use method='cvxpy' or 'auto'.")


def _objective_of(rules: RuleSet) -> Implied:
    """Return the user's objective as the worst frame, or as weighted bits less wear."""
    given = rules.problem.objective
    if is_the_worst_frame(rules):
        return Implied(None, max_min_fairness(), None)
    if not isinstance(given, ReadyMade) and (rows := rows_of(rules, None)).places[0]:
        row = _Simplified(rules, rows)
        field, _, frame, _, factor = row.terms
        bits, wear = field == _BITS, -factor[field == _DRAWN]
        weights = np.bincount(frame[bits], factor[bits], rules.horizon.frames).astype(float)
        cost = float(wear.max(initial=0.0))
        even = wear.size in (0, row.size_of(_DRAWN)) and (abs(wear - cost) <= ROUNDING * cost).all()
        if bits.sum() + wear.size == field.size and even and weights.min() >= 0 == row.offset[0]:
            ready = Objective("own", {"weights": read_only(weights), "cost": cost}, "sum", "")
            return Implied(None, ready, sparse.eye_array(*row.history.shape) - row.history)
    raise refusal(f"the objective {given!r}" if isinstance(given, ReadyMade) else "this objective")


class _Terms(NamedTuple):
    """Terms of rows: their stand-in, their place in it, its frame and phase, and their factor."""

    field: Index
    entry: Index
    frame: Index
    phase: Index
    factor: Array


class _Simplified:
    """A rule's rows, without the variables of a maximum or a minimum and what the physics fixes.

    Attributes:
        history: Each row as a sum of the rule's own rows and of the physics' equations.
        matrix, offset: The rows.
        rounding: How far each offset may have been rounded.
        only_the_start: Which rows limit the initial level alone.
        spent: Which rows have been added into others, so that they say nothing more.
        terms, row: The terms in order, and the row of each.
        count, head, tail: How many terms each row has, and the first and the last of them.
    """

    def __init__(self, rules: RuleSet, rows: Rows) -> None:
        self.rules, self._rows = rules, rows
        self._starts = np.cumsum([0, *(x.size for x in rules.stand_ins)])
        self.spent = np.zeros(rows.physical, dtype=bool)
        self._become(sparse.eye_array(rows.physical, rows.offset.size, format="csr"))
        while self._take_out_variables():
            pass
        self.only_the_start = (self.count == 1) & self.reads(self.head, _LEVEL, 0)
        self._take_out_physics()
        self.offset = self.history @ rows.offset
        self.rounding = 3 * ROUNDING * (abs(self.history) @ abs(rows.offset))

    def _become(self, history: sparse.csr_array) -> None:
        matrix = history @ self._rows.matrix
        matrix = matrix * (abs(matrix) > ROUNDING * (abs(history) @ abs(self._rows.matrix)))
        matrix.sort_indices()
        self.history, self.matrix, self.count = history, matrix, np.diff(matrix.indptr)
        self.row = np.repeat(np.arange(self.count.size), self.count)
        field = np.searchsorted(self._starts, matrix.indices, side="right") - 1
        entry = matrix.indices - self._starts[field]
        phase, frame = np.divmod(entry, self.rules.horizon.frames)
        self.terms = _Terms(field, entry, frame, phase, matrix.data)
        self.head, self.tail = (
            _Terms(*(np.append(x, -1)[np.where(self.count, at, -1)] for x in self.terms))
            for at in (matrix.indptr[:-1], matrix.indptr[1:] - 1)
        )

    def _cancel(self, terms: Mask, by: Index, factor: Array, among: Any) -> None:
        """Cancel each of `terms` by a row of `among`, which has that `factor` in its column."""
        times = -self.terms.factor[terms] / factor
        steps = sparse.csr_array((times, (self.row[terms], by)), (self.count.size, among.shape[0]))
        self._become(self.history + steps @ among)

    def _take_out_variables(self) -> bool:
        """Where one row alone bounds a variable from a side, add it to the rows on the other."""
        column, factor = self.matrix.indices, self.terms.factor
        other = (self.terms.field == _OTHER) & ~self.spent[self.row]
        alone = np.bincount(self.row, other)[self.row] == 1
        for side in (other & (factor > 0), other & (factor < 0)):
            only = side & alone & (np.bincount(column, side)[column] == 1)
            pivot = np.full(self.matrix.shape[1], -1)
            pivot[column[only]] = np.flatnonzero(only)
            if (facing := other & ~side & (pivot[column] >= 0)).any():
                term = pivot[column[facing]]
                self.spent[self.row[term]] = True
                self._cancel(facing, self.row[term], factor[term], self.history)
                return True
        return False

    def _take_out_physics(self) -> None:
        """Replace a fixed start, the layers' bits, and an idle time beside other times alone."""
        equations, column = self._rows.matrix[self._rows.physical :], self.matrix.indices
        first, pivot = equations.indptr[:-1], np.full(self.matrix.shape[1], -1)
        pivot[equations.indices[first]] = np.arange(first.size)
        rate = (self.terms.field == _DURATION) & (self.tail.field != _DURATION)[self.row]
        if (fixed := (pivot[column] >= 0) & ~rate & ~self.cycles()[self.row]).any():
            by, every = pivot[column[fixed]], sparse.eye_array(self._rows.offset.size, format="csr")
            self._cancel(fixed, self._rows.physical + by, equations.data[first[by]], every)

    @staticmethod
    def reads(terms: _Terms, field: int, entry: int) -> Mask:
        """Return which of `terms` are one entry of a stand-in."""
        return (terms.field == field) & (terms.entry == entry)

    def cycles(self) -> Mask:
        """Return which rows are a·(first level − last level), with a > 0."""
        head, tail, last = self.head, self.tail, self.rules.fields.level.size - 1
        ends = self.reads(head, _LEVEL, 0) & self.reads(tail, _LEVEL, last) & (self.count == 2)
        return ends & (abs(head.factor + tail.factor) <= ROUNDING * head.factor)

    def all_terms(self, have: Mask) -> Mask:
        """Return the rows whose terms all `have` something."""
        return np.bincount(self.row, have, self.count.size) == self.count

    def size_of(self, field: int) -> int:
        """Return how many of a table's entries can be above 0."""
        idles = field == _STORED or (field == _DRAWN and self.rules.problem.physics.has_load)
        return self.rules.horizon.frames * (self.rules.horizon.link.phases - (not idles))


class _Patterns(_Simplified):
    """The limits among a rule's rows.

    Attributes:
        complete: Whether the limits say all that the rule does, once they have been listed.
    """

    def __init__(self, rules: RuleSet, rows: Rows, *, loose: bool) -> None:
        super().__init__(rules, rows)
        self.offset = self.offset - loose * self.rounding
        self.complete = None not in rows.places
        self._known = self.spent | (self.all_terms(self.terms.factor < 0) & (self.offset <= 0))

    def limits(self) -> Iterator[tuple[Rule, Any]]:
        """Yield each limit, with its entries as sums of the rule's rows."""
        with np.errstate(all="ignore"):
            found = [*self._floors(), *self._ceilings()]
        self.complete &= bool(self._known.all())
        for statement, limit, row, scale in found:
            entries = np.flatnonzero(row.ravel(order="F") >= 0)
            if entries.size:
                rows = row.ravel(order="F")[entries]
                picks = (1 / scale[rows], (entries, rows))
                sums = sparse.csr_array(picks, (row.size, self.count.size)) @ self.history
                given = float(limit.flat[0]) if (limit == limit.flat[0]).all() else read_only(limit)
                yield Rule("limit", {"limit": given}, statement), sums

    def _tightest(
        self, rows: Mask, entry: Any, limit: Array, shape: Any, *, floor: bool = False
    ) -> tuple[Array, Index]:
        """Return the tightest of the `rows` at each entry of a table, and its row or else −1."""
        chosen = np.flatnonzero(rows & ~self.spent)
        chosen = chosen[np.argsort(limit[chosen] * (1 if floor else -1), kind="stable")]
        row = np.full(np.prod(shape, dtype=int), -1)
        row[np.broadcast_to(entry, rows.shape)[chosen]] = chosen
        self._known |= rows
        row = row.reshape(shape, order="F")
        return np.append(limit, 0.0 if floor else math.inf)[row], row

    def _floors(self) -> Iterator[_Limit]:
        head, frames = self.head, self.rules.horizon.frames
        steps, scale = self.rules.problem.physics.steps, abs(head.factor)
        least, floor = (
            self.offset / scale,
            (self.count == 1) & (head.factor < 0) & (self.offset > 0),
        )
        bits = self._tightest(floor & (head.field == _BITS), head.frame, least, frames, floor=True)
        yield Statement("frame_bits", ">=", "frame", "bit"), *bits, scale
        cycle = self._tightest(self.cycles(), 0, least, (), floor=True)
        yield Statement("level", ">=", "cycle", "J"), *cycle, scale

        # Anything follows from a rule that the start itself breaks.
        broken = self.only_the_start & (self.count == 0) & (self.offset > self.rounding)
        least = np.where(broken, _OUT_OF_REACH, least)
        scale = np.where(broken, (self.offset - self.rounding) / _OUT_OF_REACH, scale)
        floor = broken | (floor & (head.field == _LEVEL) & (head.entry > 0))
        step = np.where(broken, steps, head.entry) - 1
        limit, row = self._tightest(floor, step, least, (steps, frames), floor=True)
        limit, row = limit.T, row.T
        if (everywhere := limit.min(axis=1, keepdims=True) * (steps > 1)).any():
            yield Statement("level", ">=", "phase", "J"), everywhere[:, 0], row, scale
        self.complete &= bool((limit[:, :-1] <= everywhere * (1 + ROUNDING)).all())
        if limit[:-1, -1].any():
            yield Statement("level", ">=", "frame", "J"), limit[:, -1], row[:, -1], scale
        else:
            yield Statement("level", ">=", "end", "J"), limit[-1:, -1], row[-1:, -1], scale

    def _ceilings(self) -> Iterator[_Limit]:
        head, tail, terms, horizon = self.head, self.tail, self.terms, self.rules.horizon
        shape, scale = (horizon.frames, horizon.link.phases), tail.factor
        same = abs(terms.factor - scale[self.row]) <= ROUNDING * scale[self.row]
        sums = self.all_terms(same) & (head.field == tail.field) & (self.offset <= 0)
        most = -self.offset / scale
        on_air = sums & (head.field == _DURATION) & (head.phase == 1) & (self.count == shape[1] - 1)
        on_air &= self.all_terms(terms.frame == head.frame[self.row])
        airtime = self._tightest(on_air, head.frame, most, horizon.frames)
        yield Statement("on_time", "<=", "frame", "s"), *airtime, scale

        paired = (head.field == _DURATION) & (head.entry == tail.entry) & (head.factor < 0)
        rates = (
            ((self.count == 1) | (paired & (self.count == 2))) & (self.offset == 0) & (scale > 0)
        )
        power = np.where(paired, -head.factor / scale, 0.0)
        for name, field in (("radiated", _RADIATED), ("stored", _STORED), ("drawn", _DRAWN)):
            if field != _STORED:
                whole = sums & (head.field == field) & (self.count == self.size_of(field))
                yield (
                    Statement(name, "<=", "total", "J"),
                    *self._tightest(whole, 0, most, ()),
                    scale,
                )
            limit, row = self._tightest(rates & (tail.field == field), tail.entry, power, shape)
            limit = limit[:, -self.size_of(field) // horizon.frames :]
            loosest = limit.max(axis=1)
            self.complete &= bool((limit.min(axis=1) >= loosest * (1 - ROUNDING)).all())
            row = np.where(loosest[:, None] < math.inf, row, -1)
            yield Statement(name, "<=", "phase", "W", per_second=True), loosest, row, scale
