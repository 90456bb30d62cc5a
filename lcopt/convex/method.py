"""The cvxpy method: solve the conic program until the replay and the bound agree."""

import dataclasses

from lcopt.convex.attempts import pursue, shortfall
from lcopt.convex.plain import PlainSearch
from lcopt.convex.program import check_size
from lcopt.convex.ruled import RuledSearch
from lcopt.convex.terms import Terms
from lcopt.convex.verdict import conclude, free_optimum, with_cost
from lcopt.errors import SolverError
from lcopt.results.options import Options
from lcopt.results.solution import Solution, certify
from lcopt.system.instance import Instance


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
    attempts = pursue(search, options)
    if search.schedule is None:
        raise SolverError(f"No solver gave a schedule. {shortfall(attempts, options)}")
    solution = certify(
        instance, search.schedule, search.prices, method="cvxpy", tolerance=options.tolerance
    )
    reason = solution.reason if solution.certified else shortfall(attempts, options)
    return dataclasses.replace(solution, attempts=attempts, reason=reason)


def _solve_under_rules(instance: Instance, options: Options) -> Solution:
    terms = Terms.of(instance, options.constraints, options.objective)
    terms.check_parameters()
    search = RuledSearch(terms, options.tolerance, options.free_start)
    solution = conclude(search, pursue(search, options), options)
    return with_cost(solution, free_optimum(search, options)) if terms.rules else solution
