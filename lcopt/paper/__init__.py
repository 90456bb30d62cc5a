"""The paper's algorithms as printed, to be compared with the optimum.

The paper is "Layered Coding for Energy Harvesting Communication Without CSIT", by R. V. Bhat,
M. Motani and T. J. Lim. Its theorems and lemmas share one counter.

Slips are mended, and each function lists its own. Matters of substance are kept, so a schedule
from here may fall short of the optimum or be infeasible: judge it with `lcopt.verify`. For the
optimum itself, call `lcopt.solve(link, harvest, method="closed-form")`.

Every algorithm takes a link and a harvest as `lcopt.solve` does, and returns a `Schedule`. It
raises `lcopt.UnsupportedError` where the paper has no case, and names any field that the paper
does not model, such as `leakage`. None reads `link.timing`. Two things that the paper leaves
unsaid hold throughout: no discharge passes the peak of F_d, and a frame whose circuit cannot be
powered stays idle.

Examples:
    >>> import lcopt
    >>> link = lcopt.Link(lcopt.Channel.rayleigh(10))
    >>> lcopt.verify(link, [0.05], lcopt.paper.theorem_4(link, [0.05])).certified
    True
"""

from lcopt.paper.lsc import active_layers, algorithm_3, layer_caps, lemma_7, theorem_4, theorem_5
from lcopt.paper.ltm import algorithm_1, algorithm_2, theorem_2

__all__ = [
    "active_layers",
    "algorithm_1",
    "algorithm_2",
    "algorithm_3",
    "layer_caps",
    "lemma_7",
    "theorem_2",
    "theorem_4",
    "theorem_5",
]
