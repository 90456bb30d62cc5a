"""Which layers are worth sending alone, as LTM and a fixed-rate sender send them."""

import numpy as np
from numpy.typing import NDArray

from lcopt.system.layers import Layers


def undominated(layers: Layers) -> NDArray[np.intp]:
    """Return the layers that beat every weaker state's at low power, ascending from 0.

    There a layer earns in proportion to q/s. One whose q/s is no more than a weaker state's has
    no greater q either, so under any concave G it earns no more at any power.
    """
    record = np.maximum.accumulate(layers.decoded / layers.noise)
    return np.flatnonzero(np.diff(record, prepend=0.0) > 0)
