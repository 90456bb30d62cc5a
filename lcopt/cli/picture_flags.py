"""The flags that fit a picture for print, which every command that draws shares."""

import argparse
import contextlib
from collections.abc import Iterable
from typing import Any

from lcopt.errors import InputError
from lcopt.write import PathLike


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("--width", help="draw for print: column (3.5 inches), page (7.16) or a number of inches")
    add("--no-footnote", action="store_true", help="leave off the small print under the picture")


def keywords(args: argparse.Namespace, inputs: Iterable[PathLike] = ()) -> dict[str, Any]:
    """Check the flags and the file of --plot, and return the keywords for a plot."""
    if not getattr(args, "plot", True):
        if args.width is not None or args.no_footnote:
            raise InputError("--width and --no-footnote change a picture; add --plot FILE.")
        return {}
    from lcopt.plots.style import check_picture, inches_of

    if hasattr(args, "plot"):
        check_picture(args.plot, inputs)
    width = args.width
    with contextlib.suppress(TypeError, ValueError):
        width = float(width)
    return {"width": inches_of(width), "footnote": not args.no_footnote}
