"""Turn an optimiser's fields into schedules whose replay gives those fields back."""

import numpy as np

from lcopt.results.fields import Fields
from lcopt.system.checks import Array
from lcopt.system.instance import Instance

#: A phase is noise if it has less than this share of a mean frame's time and energies.
_NOISE = 1e-6


def without_noise(instance: Instance, fields: Fields[Array]) -> Fields[Array]:
    """Drop the phases that an interior-point solver leaves just above nothing.

    In a frame that is all but never idle, the other phases share the time that this frees.
    """
    on = np.maximum(fields.duration[:, 1:], 0.0)
    kept = np.zeros(on.shape, dtype=bool)
    for amount in (on, fields.radiated[:, 1:]):
        kept |= amount > _NOISE * abs(amount).sum() / instance.frames
    on = on * kept
    total, length = on.sum(axis=1, keepdims=True), instance.frame_length
    full = fields.duration[:, :1] < 1e-9 * length
    on *= np.divide(length, total, out=np.ones(total.shape), where=full & (total > 0))
    mask = np.column_stack([np.ones(instance.frames), kept])
    return fields._replace(
        duration=np.column_stack([np.maximum(length - on.sum(axis=1), 0.0), on]),
        radiated=fields.radiated * mask,
        stored=fields.stored * mask,
        drawn=fields.drawn * mask,
        sent_bits=fields.sent_bits * kept,
    )
