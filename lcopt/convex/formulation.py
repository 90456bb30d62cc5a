"""`formulate`: the cvxpy problem itself, for experts and for solving again with new parameters."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp

from lcopt.check.certificate import TOLERANCE
from lcopt.convex.attempts import pursue
from lcopt.convex.program import check_size
from lcopt.convex.rescale import substitute
from lcopt.convex.ruled import RuledSearch, join
from lcopt.convex.terms import Terms, checked_objective, checked_rule
from lcopt.convex.verdict import conclude, free_optimum, with_cost
from lcopt.convex.view import View
from lcopt.errors import InputError, UncertifiedWarning
from lcopt.results.options import Options
from lcopt.results.solution import Attempt, Solution
from lcopt.system import checks
from lcopt.system.instance import Instance
from lcopt.system.link import Link


def formulate(
    link: Link,
    harvest: Any,
    *,
    constraints: Mapping[str, Callable[..., Any]] | None = None,
    objective: Callable[..., Any] | None = None,
    free_start: bool = False,
) -> "Model":
    """Build the cvxpy problem without solving it. The arguments are those of `lcopt.solve`."""
    instance = Instance.of(link, harvest)
    check_size(instance)
    terms = Terms.of(instance, {} if constraints is None else constraints, objective)
    return Model(terms, checks.flag("free_start", free_start))


class Model:
    """A built problem. Get one from `lcopt.formulate`."""

    def __init__(self, terms: Terms, free_start: bool) -> None:
        self._terms, self._free_start = terms, free_start
        self._rules = join(terms, None, free_start, all_layers=True)
        self._view = View(terms.instance, self._rules.program.fields, self._rules.frame_bits)
        self._free_optimum: float | None = None

    @property
    def view(self) -> View:
        """The fields, as expressions of `problem`'s variables, in SI units."""
        return self._view

    @property
    def problem(self) -> cp.Problem:
        """The physics, the rules and the objective, all scaled to be near 1."""
        return self._rules.problem

    @property
    def objective_unit(self) -> float:
        """What 1 in `problem`'s objective is worth in the units of the objective given."""
        return self._rules.objective_unit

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
        self._terms.check_parameters()
        search = RuledSearch(self._terms, options.tolerance, self._free_start, self._rules)
        return self._finish(search, pursue(search, options), options)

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
        point = self._rules.program.point(self.objective_unit)
        if point is None or solved.status not in (None, *cp.settings.SOLUTION_PRESENT):
            raise InputError(
                f"The problem's status is {solved.status!r}, so there is no point to check; solve "
                "it first. Model.solve() names the rules that conflict, if any do."
            )
        self._rules.publish()
        own = solved is not self.problem
        terms = self._terms_of(solved) if own else self._terms
        search = RuledSearch(
            terms, options.tolerance, self._free_start, None if own else self._rules
        )
        if own:
            search.take_point(point.fields, tidy=False)
            yours = search.best
            pursue(search, options)
            search.best = yours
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

    def _terms_of(self, problem: cp.Problem) -> Terms:
        """Return the model's terms, with what `problem` adds to them."""
        terms, built = self._terms, self.problem
        ours = {constraint.id for constraint in built.constraints}
        if not ours <= {constraint.id for constraint in problem.constraints}:
            raise InputError("problem lacks some of model.problem.constraints; include them all.")
        fields = (*self._rules.program.fields, self._rules.frame_bits)
        back = dict(zip(map(id, fields), terms.stand_ins, strict=True))
        rules = dict(terms.rules)
        for number, extra in enumerate(c for c in problem.constraints if c.id not in ours):
            name = f"extra {number}"
            if name in rules:
                raise InputError(f"A rule is already named {name!r}; give it another name.")
            rules[name] = checked_rule(name, substitute(extra, back))
        goal = terms.goal
        if problem.objective.expr is not built.objective.expr:
            sign = 1 if isinstance(problem.objective, cp.Maximize) else -1
            goal = checked_objective(sign * substitute(problem.objective.expr, back))

        result = terms.replace(rules=rules, goal=goal)
        inner = {variable.id for variable in built.variables()}
        if any(variable.id in inner for variable in result.own_variables):
            raise InputError(
                "problem uses the model's inner variables, which no replay can check; write its "
                "further constraints and its objective on model.view."
            )
        return result

    def _finish(
        self, search: RuledSearch, attempts: tuple[Attempt, ...], options: Options
    ) -> Solution:
        solution = conclude(search, attempts, options)
        if search.terms.rules:
            goal = search.terms.goal
            fixed = goal is self._terms.goal and not search.terms.objective.parameters()
            optimum = self._free_optimum if fixed else None
            optimum = free_optimum(search, options) if optimum is None else optimum
            self._free_optimum = optimum if fixed else self._free_optimum
            solution = with_cost(solution, optimum)
        if not solution.certified:
            message = f"The schedule is feasible, but its proven gap is {solution.gap:.2g}."
            warnings.warn(f"{message} {solution.reason}", UncertifiedWarning, stacklevel=3)
        return solution

    def __repr__(self) -> str:
        return f"Model({self.view!r}, rules {list(self._terms.rules)})"
