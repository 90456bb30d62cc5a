"""Every convex or concave atom that cvxpy lists, through a rule and through an objective."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import lcopt
from tests.instances import unit_radio

HARVEST = np.array([3.0, 0.5, 2.5, 1.0])
WEIGHT = 0.1


def matrix(x):
    return cp.reshape(x, (2, 2), order="C")


def definite(x):
    return cp.diag(x[:2] + x[2:]) + 0.3 * np.ones((2, 2))


def perspective(x):
    inner, share = cp.Variable(4), cp.Variable(nonneg=True)
    tied = cp.transforms.indicator([inner == x, share == 2])
    return cp.perspective(cp.sum_squares(inner), share) + tied


#: How each atom is called on four energies. All others take just the four.
CALLS = {
    "cvar": lambda f, x: f(x, 0.5),
    "dotsort": lambda f, x: f(x, np.array([2.0, 1.0, 0.5])),
    "kl_div": lambda f, x: f(x[:2], x[2:] + 1),
    "lambda_max": lambda f, x: f(definite(x)),
    "lambda_min": lambda f, x: f(definite(x)),
    "lambda_sum_largest": lambda f, x: f(cp.diag(x), 2),
    "lambda_sum_smallest": lambda f, x: f(cp.diag(x), 2),
    "log_det": lambda f, x: f(definite(x)),
    "matrix_frac": lambda f, x: f(x[:2], definite(x)),
    "maximum": lambda f, x: f(x, 1.6),
    "minimum": lambda f, x: f(x[:2], 2 * x[2:] - 2),
    "mixed_norm": lambda f, x: f(matrix(x), 2, 1),
    "neg": lambda f, x: f(x - 2),
    "normNuc": lambda f, x: f(matrix(x)),
    "perspective": lambda f, x: perspective(x),
    "pnorm": lambda f, x: f(x, 3),
    "pos": lambda f, x: f(x - 1.6),
    "power": lambda f, x: f(x, 1.5),
    "quad_form": lambda f, x: f(x, np.eye(4) + 0.2),
    "quad_over_lin": lambda f, x: f(x[:3], x[3]),
    "quantum_cond_entr": lambda f, x: f(cp.diag(x), [2, 2]),
    "quantum_rel_entr": lambda f, x: f(cp.diag(x[:2]), cp.diag(x[2:] + 1)),
    "rel_entr": lambda f, x: f(x[:2], x[2:] + 1),
    "scalene": lambda f, x: f(x - 1.6, 2, 1),
    "sigma_max": lambda f, x: f(matrix(x)),
    "sum_largest": lambda f, x: f(x, 2),
    "sum_smallest": lambda f, x: f(x, 2),
    "tr_inv": lambda f, x: f(definite(x)),
    "von_neumann_entr": lambda f, x: f(definite(x)),
}
#: These need a semidefinite cone, so they are solved but not certified.
SEMIDEFINITE = {
    *("lambda_max", "lambda_min", "lambda_sum_largest", "lambda_sum_smallest", "log_det"),
    *("matrix_frac", "normNuc", "quantum_cond_entr", "quantum_rel_entr", "sigma_max", "tr_inv"),
    "von_neumann_entr",
}
#: These are only quasiconvex, or convex in the logarithms.
NOT_CONVEX = {
    *("ceil", "condition_number", "diff_pos", "dist_ratio", "eye_minus_inv", "floor", "gmatmul"),
    *("gen_lambda_max", "length", "one_minus_pos", "pf_eigenvalue", "prod", "resolvent", "sign"),
    "cumprod",
}
ATOMS = sorted(
    name
    for name, atom in vars(cp.atoms).items()
    if callable(atom) and name[0].islower() and ".affine." not in atom.__module__
    if name not in NOT_CONVEX | {"mean"}
)


def cost(name, x):
    """The atom as one convex number."""
    value = CALLS.get(name, lambda f, x: f(x))(getattr(cp.atoms, name), x)
    assert not value.is_affine()
    return cp.sum(value if value.is_convex() else -value)


@pytest.mark.parametrize("name", ATOMS)
def test_an_atom_is_a_rule_and_an_objective(name):
    energy = cp.Variable(4, nonneg=True)
    bits = cp.sum(cp.log1p(energy)) / np.log(2)
    plain = cp.Problem(
        cp.Maximize(bits - WEIGHT * cost(name, energy)), [cp.cumsum(energy - HARVEST) <= 0]
    )
    with warnings.catch_warnings(action="ignore"):
        plain.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    # What is best at a price is also best among all that costs no more.
    most = (bits.value - plain.solution.opt_val) / WEIGHT + 1e-9
    asked = (
        {"objective": lambda v: cp.sum(v.frame_bits) - WEIGHT * cost(name, v.radiated_energy)},
        {"constraints": {name: lambda v: cost(name, v.radiated_energy) <= most}},
    )
    for keywords, best in zip(asked, (plain.solution.opt_val, bits.value), strict=True):
        with warnings.catch_warnings(action="ignore", category=lcopt.UncertifiedWarning):
            solution = lcopt.solve(unit_radio(), HARVEST, "cvxpy", **keywords)
        assert solution.objective == pytest.approx(best, rel=2e-6)
        assert solution.certified or (name in SEMIDEFINITE and len(solution.attempts) <= 2)
