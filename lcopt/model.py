"""`formulate`: the cvxpy problem itself, for experts and for solving again with new parameters."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp

from lcopt.check.claims import TOLERANCE
from lcopt.check.expressions import substitute
from lcopt.check.problem import Problem
from lcopt.check.replay import Fields
from lcopt.check.rule_set import RuleSet
from lcopt.check.survival import check_alive
from lcopt.check.view import View, expressions_of
from lcopt.dispatch import solution_from
from lcopt.errors import InputError
from lcopt.methods.convex.method import conclude, naming_the_rule, run
from lcopt.methods.convex.program import check_size
from lcopt.methods.convex.rule_search import RuleSearch, first_scales, join
from lcopt.methods.convex.solvers import attempts_at
from lcopt.methods.interface import Options
from lcopt.results.solution import Attempt, Solution, warn_if_uncertified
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
    problem = Problem.of(link, harvest, constraints, objective, free_start)
    check_size(problem.horizon)
    rules = RuleSet.of(problem, live=True)
    check_alive(problem.horizon, free_start=problem.free_start)
    return Model(rules, problem.free_start)


class Model:
    """A built problem. Get one from `lcopt.formulate`."""

    def __init__(self, terms: RuleSet, free_start: bool) -> None:
        assert free_start == terms.problem.free_start
        self._asked = terms.problem
        with naming_the_rule(terms):
            scale, own = first_scales(terms)
            self._built = join(terms, scale, own, live=True)
        *fields, frame_bits = self._built.conic.fields
        found = Fields(*fields)
        if scale.origin:
            found = found._replace(level=found.level + scale.origin)
        self._view = View(terms.horizon, found, frame_bits)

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
        options = Options.of(tolerance, time_limit, None, solver, solver_options)
        with naming_the_rule(rules := RuleSet.of(self._asked)):
            built = None if self._built.conic.rules.outdated else self._built
            search = RuleSearch(built.conic.rules if built else rules, options.tolerance, built)
            finding = conclude(search, run(search, options), options)
        return warn_if_uncertified(solution_from(self._asked, finding, options))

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
        options = Options.of(tolerance)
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
        asked = self._with_extras(solved) if own else self._asked
        with naming_the_rule(rules := RuleSet.of(asked)):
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
        finding = conclude(search, (attempt,), options)
        return warn_if_uncertified(solution_from(asked, finding, options))

    def _with_extras(self, problem: cp.Problem) -> Problem:
        """Return the model's problem, with what `problem` adds to it."""
        built, rules, objective = self.problem, dict(self._asked.rules), self._asked.objective
        ours = {constraint.id for constraint in built.constraints}
        if not ours <= {constraint.id for constraint in problem.constraints}:
            raise InputError("problem lacks some of model.problem.constraints; include them all.")
        for number, extra in enumerate(c for c in problem.constraints if c.id not in ours):
            name = f"extra {number}"
            if name in rules:
                raise InputError(f"A rule is already named {name!r}; give it another name.")
            rules[name] = functools.partial(self._on_view, extra)
        if problem.objective.expr is not built.objective.expr:
            goal, most = problem.objective.expr, isinstance(problem.objective, cp.Maximize)
            objective = functools.partial(self._on_view, goal if most else -goal)
        return self._asked.with_rules(rules, objective)

    def _on_view(self, written: Any, view: View) -> Any:
        """Return what was written on the model's view as if it had been written on `view`."""
        fields = expressions_of(view)
        found = substitute(
            written, dict(zip(map(id, expressions_of(self.view)), fields, strict=True))
        )
        inner = {variable.id for variable in self.problem.variables()}
        if any(x.id in inner for x in found.variables()):
            raise InputError(
                "problem uses the model's inner variables, which no replay can check; write its "
                "further constraints and its objective on model.view."
            )
        return found

    def __repr__(self) -> str:
        return f"Model({self.view!r}, rules {list(self._asked.rules)})"
