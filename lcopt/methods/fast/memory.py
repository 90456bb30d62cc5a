"""What a solve needs in memory, and what the machine has."""

import contextlib
from pathlib import Path

from lcopt.errors import UnsupportedError
from lcopt.kernels.instance import Instance

#: Less than this many bytes is assumed to fit, without asking the system.
_SMALL = 100e6


def check_fits(instance: Instance) -> None:
    """Refuse an instance whose answer and search would not fit in the free memory."""
    link = instance.link
    # The plan, the schedule and the prices by phase; the layers' powers; the search by frame.
    needed = 8 * instance.frames * (9 * link.phases + link.channel.layers + 24)
    if not fits(needed):
        raise UnsupportedError(
            f"{instance.frames:,} frames of {link.channel.layers:,} layers need about "
            f"{needed / 1e9:.3g} GB of memory, but {available() / 1e9:.3g} GB is free. Use a "
            "longer frame_length (with timing='interleaved'), fewer states or a shorter trace."
        )


def fits(needed: int) -> bool:
    """Whether `needed` more bytes can be had."""
    return needed < _SMALL or needed < available()


def available() -> int:
    """Return the free memory in bytes, within a container's limit if there is one."""
    import psutil

    free = int(psutil.virtual_memory().available)
    with contextlib.suppress(OSError, ValueError):  # There is no such file, or it says "max".
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free
