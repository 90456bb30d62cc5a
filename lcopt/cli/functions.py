"""Find the function that a user names on the command line. This runs the user's own code."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from lcopt.errors import InputError
from lcopt.system import checks


def load_function(target: str) -> Callable[..., Any]:
    """Return the function named as module:function or file.py:function."""
    from lcopt.studies.trials import describe_error

    place, _, name = target.rpartition(":")
    if not place or not name.isidentifier():
        raise InputError(
            f"{target!r} names no function; write file.py:function or module:function, "
            "such as lcopt.paper:theorem_5."
        )
    path = Path(place).expanduser()
    if path.suffix == ".py" and not path.is_file():
        raise InputError(f"There is no file {place}; check the name and the folder.")
    # As under `python file.py` and `python -m module`, the user's code can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent if path.suffix == ".py" else Path.cwd()))
    try:
        module = _run_file(path) if path.suffix == ".py" else importlib.import_module(place)
    except (Exception, SystemExit) as error:
        raise InputError(f"Cannot import {place}: {describe_error(error)}.") from None
    function = getattr(module, name, None)
    if not callable(function):
        raise InputError(f"{place} has no function {name!r}.{checks.suggest(name, dir(module))}")
    return function


def _run_file(path: Path) -> ModuleType:
    # A name of its own, so that a file called random.py does not replace the library's.
    spec = importlib.util.spec_from_file_location(f"_lcopt_user_{path.stem}", path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
