"""What `cross_validate` can judge: an offline algorithm, an online policy or a policy's builder."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from lcopt.errors import InputError
from lcopt.kernels.instance import Instance
from lcopt.online.simulator import simulate
from lcopt.system.link import Link
from lcopt.system.packets import Packets

Algorithm = Callable[..., Any]

_KINDS = (
    "give a function of a link and a harvest, an online policy, or a function of `link` alone "
    "that builds a policy"
)


def as_scheduler(algorithm: Any) -> Callable[[Instance], Any]:
    """Return the function that runs `algorithm` on an instance. Its parameters tell its kind."""
    if not callable(algorithm):
        raise InputError(f"algorithm is {algorithm!r}; {_KINDS}.")
    if own_link(algorithm) and getattr(algorithm, "constraints", None):
        raise InputError(
            "The policy keeps rules, but cross_validate compares with the optimum under none. "
            "Build it without them, or use lcopt.monte_carlo with the same constraints."
        )
    try:
        signature = inspect.signature(algorithm)
    except (TypeError, ValueError):  # Compiled code may not say what it takes.
        return partial(_run_offline, algorithm)
    first = next(iter(signature.parameters), "")
    one, two = _accepts(signature, 1), _accepts(signature, 2)
    if one and (isinstance(algorithm, type) or (first == "link" and not two)):
        return lambda instance: _run_online(algorithm(instance.link), instance)
    if one and (first in ("observation", "obs") or own_link(algorithm) or not two):
        return partial(_run_online, algorithm)
    if two and not (isinstance(algorithm, type) and "__call__" in dir(algorithm)):
        return partial(_run_offline, algorithm)
    raise InputError(
        f"{name_of(algorithm)} takes ({', '.join(signature.parameters)}); {_KINDS}. "
        "functools.partial can fix the other arguments."
    )


def own_link(algorithm: Any) -> Link | None:
    """Return the one link that a policy was built for; None for anything else."""
    link = getattr(algorithm, "link", None)
    return link if isinstance(link, Link) else None


def name_of(algorithm: Any) -> str:
    """Return the name of a function, or of a policy's class."""
    while isinstance(algorithm, partial):
        algorithm = algorithm.func
    return str(getattr(algorithm, "__name__", type(algorithm).__name__))


def _accepts(signature: inspect.Signature, arguments: int) -> bool:
    try:
        signature.bind(*range(arguments))
    except TypeError:
        return False
    return True


def _run_offline(algorithm: Algorithm, instance: Instance) -> Any:
    source = instance.source
    return algorithm(instance.link, source if isinstance(source, Packets) else source.power.copy())


def _run_online(policy: Any, instance: Instance) -> Any:
    return simulate(instance.link, policy, instance.source)
