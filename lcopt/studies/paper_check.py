"""Cross-validate each of the paper's algorithms, on instances of the kind that it is for."""

import dataclasses
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from lcopt import paper
from lcopt.offline import solve
from lcopt.studies.cross_validation import CrossValidation, cross_validate
from lcopt.studies.trials import Algorithm

CORRECTED = "closed-form"

_IDEAL = {"circuit_power": 0.0, "resistance": 0.0}
_LTM = {"strategy": "ltm", "timing": "sequential"}
_LSC = {"strategy": "lsc", "timing": "sequential"}

#: Each algorithm by name, with the ranges that it claims.
ALGORITHMS: Mapping[str, tuple[Algorithm, Mapping[str, Any]]] = {
    "theorem_2": (paper.theorem_2, {**_LTM, **_IDEAL, "frames": 1}),
    "algorithm_1": (paper.algorithm_1, {**_LTM, "frames": 1}),
    "algorithm_2": (paper.algorithm_2, {**_LTM, "frames": 2}),
    "theorem_4": (paper.theorem_4, {**_LSC, **_IDEAL, "frames": 1}),
    "theorem_5": (paper.theorem_5, {**_LSC, "frames": 1}),
    "lemma_7": (paper.lemma_7, {**_LSC, **_IDEAL}),
    "algorithm_3": (paper.algorithm_3, {**_LSC, "frames": 2}),
    CORRECTED: (partial(solve, method=CORRECTED), {"frames": [1, 2]}),
}


def check_paper(
    instances: list[Any] | None = None, *, ranges: Mapping[str, Any] | None = None, **options: Any
) -> Iterator[CrossValidation]:
    """Yield the `cross_validate` of each printed algorithm, and last of the corrected method.

    `ranges` take precedence over an algorithm's own.
    """
    for name, (algorithm, claimed) in ALGORITHMS.items():
        drawn = {**claimed, **(ranges or {})} if instances is None else ranges
        result = cross_validate(algorithm, instances, ranges=drawn, **options)
        yield dataclasses.replace(result, name=name)
