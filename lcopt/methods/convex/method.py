"""The cvxpy method: solve the conic program until the replay and the bound agree."""

import dataclasses
from functools import cache

from lcopt.check.rule_set import RuleSet
from lcopt.errors import SolverError
from lcopt.kernels.instance import Instance
from lcopt.methods.convex.attempts import attempts_at, shortfall
from lcopt.methods.convex.outcome import conclude, free_optimum, run, with_cost
from lcopt.methods.convex.plain_search import PlainSearch
from lcopt.methods.convex.program import check_size
from lcopt.methods.convex.rule_errors import naming_the_rule
from lcopt.methods.convex.rule_search import RuleSearch
from lcopt.methods.interface import Options
from lcopt.results.solution import Solution, certify


def solve(instance: Instance, options: Options) -> Solution:
    """Solve `instance`, under the rules and the objective in `options` if there are any.

    Raises:
        UnsupportedError: The instance is past the size limit.
        InfeasibleError: The rules conflict.
        SolverError: No attempt gave a feasible schedule.
    """
    check_size(instance)
    if options.custom:
        return _solve_under_rules(instance, options)
    search = PlainSearch(instance, options.tolerance)
    attempts = tuple(attempts_at(search, options))
    if search.schedule is None:
        raise SolverError(f"No solver gave a schedule. {shortfall(attempts, options)}")
    solution = certify(
        instance, search.schedule, search.prices, method="cvxpy", tolerance=options.tolerance
    )
    reason = solution.reason if solution.certified else shortfall(attempts, options)
    return dataclasses.replace(solution, attempts=attempts, reason=reason)


def _solve_under_rules(instance: Instance, options: Options) -> Solution:
    rules = RuleSet.of(instance, options.constraints, options.objective, options.free_start)
    rules.check_constants()
    options = dataclasses.replace(options, without_rules=cache(options.without_rules))
    with naming_the_rule(rules):
        search = RuleSearch(rules, options.tolerance, without_rules=options.without_rules)
        solution = conclude(search, run(search, options), options)
        return with_cost(solution, free_optimum(search, options)) if rules.rules else solution
