"""Run one named solver, tightly and within the time that is left."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from lcopt.check.expressions import BACKEND_NOTICE, takes_exponential_cones
from lcopt.errors import InputError
from lcopt.kernels.instance import Instance
from lcopt.methods.interface import Options
from lcopt.system import checks

#: Past this many frames × layers ECOS goes first, since Clarabel's iterations grow with the size.
_LARGE = 2000

_SETTINGS: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10, "max_iter": 200},
    "ECOS": {
        "abstol": 1e-10,
        "reltol": 1e-10,
        "feastol": 1e-10,
        "max_iters": 100,
        # When it stalls, let it hand over its best point, around which to re-centre.
        "abstol_inacc": 1e-2,
        "reltol_inacc": 1e-2,
        "feastol_inacc": 1e-3,
    },
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000},
}

_TIME_LIMIT = {"CLARABEL": "time_limit", "SCS": "time_limit_secs"}


class Outcome(NamedTuple):
    """How a solver ended: its status in cvxpy's words, and its count of iterations."""

    status: str
    iterations: int | None = None

    @property
    def has_point(self) -> bool:
        """Whether the variables and duals were filled in, however roughly."""
        return self.status in cp.settings.SOLUTION_PRESENT


def chosen_solvers(instance: Instance, options: Options) -> tuple[str, ...]:
    """Return the solvers to try in turn: the one that was named, or the defaults."""
    if not isinstance(options.solver_options, Mapping):
        raise InputError(f"solver_options is {options.solver_options!r}; give a dict.")
    if options.solver is None:
        if options.solver_options:
            raise InputError(
                "solver_options are given but no solver, and each solver has its own; "
                "name one, such as solver='CLARABEL'."
            )
        large = instance.frames * instance.link.channel.layers > _LARGE
        # ECOS cannot be stopped at a time limit.
        return (
            ("ECOS", "CLARABEL") if large and math.isinf(options.deadline) else ("CLARABEL", "ECOS")
        )
    name = options.solver.upper() if isinstance(options.solver, str) else options.solver
    if isinstance(name, str) and name in _SETTINGS:
        return (name,)
    able = [solver for solver in cp.installed_solvers() if takes_exponential_cones(solver)]
    return (checks.choice("solver", name, able),)


def run(problem: cp.Problem, solver: str, options: Options) -> Outcome:
    """Solve `problem`. A solver that fails gives a status, not an exception."""
    settings = dict(_SETTINGS.get(solver, {}))
    if solver in _TIME_LIMIT and math.isfinite(options.deadline):
        settings[_TIME_LIMIT[solver]] = max(options.seconds_left, 1e-3)
    if solver == "CLARABEL":
        # The program is scaled already, and Clarabel's own scaling of it costs digits.
        settings |= {"accept_unknown": True, "equilibrate_enable": False}
    settings.update(options.solver_options)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # The status goes into the record of attempts, and the proof judges the point.
            warnings.filterwarnings("ignore", message=r"\s*Solution may be inaccurate")
            warnings.filterwarnings("ignore", message=BACKEND_NOTICE)
            warnings.filterwarnings("ignore", message=".*not DPP")
            problem.solve(solver=solver, warm_start=False, **settings)
    except cp.SolverError:
        return Outcome("failed")
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        if not options.solver_options:
            raise
        raise InputError(
            f"solver_options is {dict(options.solver_options)!r}, which {solver} refuses "
            f"({error}); see that solver's manual for its settings."
        ) from error
    return Outcome(problem.status, problem.solver_stats.num_iters)
