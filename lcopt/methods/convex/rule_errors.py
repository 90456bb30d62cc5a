"""Find which rule is at fault when cvxpy fails on a user's expressions."""

from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp
import numpy as np

from lcopt.check.expressions import lowered
from lcopt.check.rule_set import RuleSet
from lcopt.errors import InputError, LcoptError, SolverError
from lcopt.methods.convex.terms import Evaluator, Valued


@contextmanager
def naming_the_rule(rules: RuleSet) -> Iterator[None]:
    """Turn whatever cvxpy raises on a user's expression into an error that names its rule."""
    try:
        yield
    except (LcoptError, MemoryError, Warning):
        raise
    except Exception as error:
        what = f"{type(error).__name__}: {str(error).strip().rstrip('.')}"
        for label, expression in rules.parts():
            try:
                sign = 1 if expression.is_convex() else -1
                lowered(cp.Problem(cp.Minimize(0), [sign * expression <= 0]))
                ones = {x.id: np.ones(x.shape) for x in expression.variables()}
                Evaluator({key: Valued(x, x) for key, x in ones.items()}, 0.0)(expression)
            except Exception:
                raise InputError(
                    f"{label} cannot be used; cvxpy raised {what}. Write it with other functions."
                ) from error
        labels = ", ".join(dict.fromkeys(label for label, _ in rules.parts()))
        raise SolverError(f"The program with {labels} could not be solved: {what}.") from error
