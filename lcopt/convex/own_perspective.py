"""The perspective that a user's loss model or rate function gives in cvxpy, checked and scaled."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from lcopt.convex.cones import Bounded
from lcopt.convex.rescale import Scaler, substitute
from lcopt.errors import InputError
from lcopt.system.checks import Array


def under_perspective(
    model: Any,
    curves: Sequence[Callable[[Array], Array]],
    time: cp.Expression,
    amounts: Sequence[cp.Expression],
    units: Sequence[tuple[Array, Array]],
) -> list[Bounded] | None:
    """Return y ≤ t·F(x/t) for each curve F, by `model.perspective`; None if it has none.

    The model sees x in F's own units times those of t. For each curve, `units` has the unit of
    x/t in `amounts`, and that of y/t in the result.
    """
    label = f"{type(model).__name__}.perspective"
    duration, inputs = cp.Variable(time.shape), [cp.Variable(time.shape) for _ in curves]
    try:
        given = model.perspective(duration, *inputs)
    except Exception as error:
        raise InputError(
            f"{label} raised {type(error).__name__}: {error}. Write it with cvxpy's elementwise "
            "functions, or delete it to let lcopt use chords."
        ) from error
    if given is None:
        return None
    outputs = list(given) if isinstance(given, list | tuple) else [given]
    if len(outputs) != len(curves) or not all(
        isinstance(y, cp.Expression) and y.shape == time.shape and y.is_concave() for y in outputs
    ):
        raise InputError(
            f"{label} must return {len(curves)} concave cvxpy expressions of its arguments' shape."
        )

    # A perspective is homogeneous, so the unit of time does not matter to it.
    duration.value = np.full(time.shape, 2.0)
    for variable, (unit, _) in zip(inputs, units, strict=True):
        variable.value = 1.5 * unit
    sizes = {variable.id: unit for variable, (unit, _) in zip(inputs, units, strict=True)}
    scaled = {id(duration): time}
    for variable, amount, (unit, _) in zip(inputs, amounts, units, strict=True):
        scaled[id(variable)] = cp.multiply(unit, amount)

    result: list[Bounded] = []
    for output, curve, (unit, output_unit) in zip(outputs, curves, units, strict=True):
        wanted = 2 * curve(0.75 * unit)
        if output.value is None or not np.allclose(output.value, wanted, rtol=1e-6, atol=1e-14):
            raise InputError(
                f"{label} disagrees with {curve.__name__}; for an amount x over a duration t it "
                f"must give t·{curve.__name__}(x/t)."
            )
        scaler, bound = Scaler(sizes), cp.Variable(time.shape)
        most = cp.multiply(1 / np.where(output_unit > 0, output_unit, 1.0), scaler.rewrite(output))
        cones = [substitute(cone, scaled) for cone in [bound <= most, *scaler.constraints]]
        result.append((bound, cones))
    return result
