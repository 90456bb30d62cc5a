"""`formulate`: the cvxpy problem itself, for experts and for solving again with new parameters."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp

from lcopt.check.claims import TOLERANCE
from lcopt.check.expressions import substitute
from lcopt.check.fields import Fields
from lcopt.check.rule_set import RuleSet
from lcopt.check.survival import check_alive
from lcopt.check.view import View
from lcopt.errors import InputError, UncertifiedWarning
from lcopt.kernels.instance import Instance
from lcopt.methods.convex.attempts import attempts_at
from lcopt.methods.convex.outcome import conclude, free_optimum, run, with_cost
from lcopt.methods.convex.own_units import own_units
from lcopt.methods.convex.program import check_size
from lcopt.methods.convex.rule_errors import naming_the_rule
from lcopt.methods.convex.rule_input import checked_objective, checked_rule
from lcopt.methods.convex.rule_scale import first_scale
from lcopt.methods.convex.rule_search import RuleSearch, join
from lcopt.methods.interface import Options
from lcopt.results.solution import Attempt, Solution
from lcopt.system import checks
from lcopt.system.link import Link


def formulate(
    link: Link,
    harvest: Any,
    *,
    constraints: Mapping[str, Callable[..., Any]] | None = None,
    objective: Callable[..., Any] | None = None,
    free_start: bool = False,
) -> "Model":
    """Build the cvxpy problem without solving it. The arguments are those of `lcopt.solve`.

    Examples:
        >>> import cvxpy, lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> kept = cvxpy.Parameter(nonneg=True)
        >>> rules = {"keep": lambda v: v.level[-1] >= kept}
        >>> model = lcopt.formulate(link, [8.0], constraints=rules)
        >>> for kept.value in (1.0, 5.0):
        ...     print(round(model.solve().bits, 4))
        3.0
        2.0
    """
    instance = Instance.of(link, harvest)
    check_size(instance)
    free_start = checks.flag("free_start", free_start)
    given = {} if constraints is None else constraints
    rules = RuleSet.of(instance, given, objective, free_start)
    check_alive(instance, free_start=free_start)
    return Model(rules, free_start)


class Model:
    """A built problem. Get one from `lcopt.formulate`."""

    def __init__(self, terms: RuleSet, free_start: bool) -> None:
        self._rules = terms = terms.replace(free_start=free_start)
        with naming_the_rule(terms):
            scale = first_scale(terms)
            self._built = join(terms, scale, own_units(terms, scale.units), live=True)
        *fields, frame_bits = self._built.conic.fields
        self._view = View(terms.instance, Fields(*fields), frame_bits)
        self._free_optimum: float | None = None

    @property
    def view(self) -> View:
        """The fields, as expressions of `problem`'s variables, in SI units."""
        return self._view

    @property
    def problem(self) -> cp.Problem:
        """The physics, the rules and the objective, all scaled to be near 1."""
        return self._built.conic.problem

    @property
    def objective_unit(self) -> float:
        """What 1 in `problem`'s objective is worth in the units of the objective given."""
        return self._built.conic.objective_unit

    def solve(
        self,
        *,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        tolerance: float = TOLERANCE,
        time_limit: float | None = None,
    ) -> Solution:
        """Solve as `lcopt.solve` does, at the parameters' present values and with no rebuild."""
        limit = math.inf if time_limit is None else checks.number("time_limit", time_limit, "s")
        options = Options(
            tolerance=checks.fraction("tolerance", tolerance, positive=True),
            deadline=time.monotonic() + limit,
            solver=solver,
            solver_options=solver_options or {},
        )
        self._rules.check_constants()
        with naming_the_rule(self._rules):
            search = RuleSearch(self._rules, options.tolerance, self._built)
            attempts = run(search, options)
        return self._finish(search, attempts, options)

    def solution(
        self, problem: cp.Problem | None = None, *, tolerance: float = TOLERANCE
    ) -> Solution:
        """Round, replay and bound the point that your own solve left in the variables.

        Args:
            problem: The problem that you solved, if it is not `self.problem`. It has all of
                `self.problem.constraints`. Any further constraints, and any other objective, are
                written on `view`. They are checked on the replay as rules named "extra 0",
                "extra 1" and so on, and lcopt solves for their bound and duals itself.
            tolerance: The gap that counts as certified.
        """
        options = Options(tolerance=checks.fraction("tolerance", tolerance, positive=True))
        solved = self.problem if problem is None else problem
        if not isinstance(solved, cp.Problem):
            raise InputError(f"problem is a {type(solved).__name__}; give a cvxpy.Problem.")
        point = self._built.program.point(self.objective_unit)
        if point is None or solved.status not in (None, *cp.settings.SOLUTION_PRESENT):
            raise InputError(
                f"The problem's status is {solved.status!r}, so there is no point to check; solve "
                "it first. Model.solve() names the rules that conflict, if any do."
            )
        own = solved is not self.problem
        rules = self._rules_of(solved) if own else self._rules
        rules.check_constants()
        with naming_the_rule(rules):
            search = RuleSearch(rules, options.tolerance, self._built)
            search.build(None)
            if own:
                bounded = RuleSearch(rules, options.tolerance)
                list(attempts_at(bounded, options))
                search.proof = bounded.proof
            else:
                search.take_duals(point)
            search.take_point(point.fields, tidy=False)
        stats = solved.solver_stats
        attempt = Attempt(
            name=stats.solver_name if stats else "your solver",
            status=solved.status or "unknown",
            gap=search.gap,
            seconds=(stats.solve_time or 0.0) if stats else 0.0,
            iterations=stats.num_iters if stats else None,
        )
        return self._finish(search, (attempt,), options)

    def _rules_of(self, problem: cp.Problem) -> RuleSet:
        """Return the model's rules, with what `problem` adds to them."""
        given, built = self._rules, self.problem
        ours = {constraint.id for constraint in built.constraints}
        if not ours <= {constraint.id for constraint in problem.constraints}:
            raise InputError("problem lacks some of model.problem.constraints; include them all.")
        back = dict(zip(map(id, self._built.conic.fields), given.stand_ins, strict=True))
        rules = dict(given.rules)
        for number, extra in enumerate(c for c in problem.constraints if c.id not in ours):
            name = f"extra {number}"
            if name in rules:
                raise InputError(f"A rule is already named {name!r}; give it another name.")
            rules[name] = checked_rule(name, substitute(extra, back))
        goal = given.goal
        if problem.objective.expr is not built.objective.expr:
            sign = 1 if isinstance(problem.objective, cp.Maximize) else -1
            goal = checked_objective(sign * substitute(problem.objective.expr, back))

        result = given.replace(rules=rules, goal=goal)
        inner = {variable.id for variable in built.variables()}
        if any(variable.id in inner for variable in result.own_variables):
            raise InputError(
                "problem uses the model's inner variables, which no replay can check; write its "
                "further constraints and its objective on model.view."
            )
        return result

    def _finish(
        self, search: RuleSearch, attempts: tuple[Attempt, ...], options: Options
    ) -> Solution:
        solution = conclude(search, attempts, options)
        if search.rules.rules:
            goal = search.rules.goal
            fixed = goal is self._rules.goal and not search.rules.objective.parameters()
            optimum = self._free_optimum if fixed else None
            optimum = free_optimum(search, options) if optimum is None else optimum
            self._free_optimum = optimum if fixed else self._free_optimum
            solution = with_cost(solution, optimum)
        given = {name: rule.source for name, rule in self._rules.rules.items()}
        solution = dataclasses.replace(
            solution,
            constraints=given,
            objective_function=self._rules.goal_source,
            free_start=self._rules.free_start,
        )
        if not solution.certified:
            message = f"The schedule is feasible, but its proven gap is {solution.gap:.2g}."
            warnings.warn(f"{message} {solution.reason}", UncertifiedWarning, stacklevel=3)
        return solution

    def __repr__(self) -> str:
        return f"Model({self.view!r}, rules {list(self._rules.rules)})"
