"""What a policy that plans ahead is charged for falling short.

No causal policy can promise a sleep load, a reserve or a least rate. So each maximises

    bits − missed_price·(bits short of min_rate) − unserved_price·(joules that the cell lacks).

The cell lacks what a silent frame would take from below the reserve, or from below empty. That
is paid for once, and the plan goes on from the reserve. A joule that is lacking must cost at least
what any joule can earn, for then the worth of stored energy stays concave.
"""

from typing import NamedTuple

from lcopt.errors import InputError
from lcopt.online.node import Node
from lcopt.system import checks

#: The default price of a missed bit, in bits.
MISSED_PRICE = 100.0

#: The default price of a joule that is lacking, as a multiple of the most that a joule can earn.
_UNSERVED_FACTOR = 1e4


class ShortfallPrices(NamedTuple):
    """The prices of a shortfall.

    Attributes:
        unserved: For each joule that the cell lacks, bit/J.
        missed: For each bit short of `min_rate`, in bits.
    """

    unserved: float = 0.0
    missed: float = 0.0


def shortfall_prices(node: Node, unserved: float | None, missed: float) -> ShortfallPrices:
    """Return checked prices. `unserved` may be None for the default."""
    missed = checks.number("missed_price", missed)
    demands = any(rule.kind == "min_rate" for rule in node.constraints.values())
    least = node.steepest * (1 + missed * demands)
    if unserved is None:
        return ShortfallPrices(_UNSERVED_FACTOR * least or 1.0, missed)
    if checks.number("unserved_price", unserved, "bit/J") < least:
        raise InputError(
            f"unserved_price is {unserved:g} bit/J, but a joule can earn up to {least:.4g} bit/J "
            "on this link, so the policy would rather send than carry its load; give at least that."
        )
    return ShortfallPrices(float(unserved), missed)
