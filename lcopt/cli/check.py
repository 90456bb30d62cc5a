"""`lcopt check`: cross-validate a user's algorithm, or the paper's."""

import argparse
import contextlib
import itertools
import re
import sys
from pathlib import Path
from typing import Any

from lcopt.check.claims import TOLERANCE
from lcopt.cli import flags
from lcopt.cli.output import print_json
from lcopt.errors import InputError
from lcopt.files.scenario import read_scenario, write_scenario
from lcopt.kernels.instance import Instance
from lcopt.offline import METHODS
from lcopt.studies.cross_validation import (
    CORRECTED,
    QUANTILES,
    CrossValidation,
    check_paper,
    cross_validate,
)
from lcopt.studies.trials import percent
from lcopt.write import make_folder, write_csv


def add_check(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `lcopt check`."""
    add = parser.add_argument
    add(
        "algorithm",
        nargs="?",
        help="an algorithm or a policy, as file.py:name or module:name; this runs its code",
    )
    add("--scenario", metavar="FILE", action="append", help="use this instance; may be repeated")
    add("--count", type=int, help="how many random instances to judge (default: 200)")
    add("--seed", type=int, help="fixes the draws (default: 0)")
    add(
        "--range",
        metavar="NAME=VALUES",
        action="append",
        help="what to draw, in SI units, such as frames=1:2, strategy=lsc or capacity=inf,0:0.1",
    )
    add("--tolerance", type=float, default=TOLERANCE, help="the loss that counts as optimal")
    add("--method", choices=METHODS, default="auto", help="how to find the optimum")
    add("--no-shrink", action="store_true", help="keep the worst failure as it was found")
    add(
        "--folder",
        default="counterexamples",
        help="where counterexamples are saved, never over a file (default: counterexamples)",
    )
    add("--json", action="store_true", help="print only JSON")
    add("--out", metavar="FILE", help="write a CSV table with one row for each instance")
    flags.add_picture(parser, "draw the outcomes and losses, as .png, .pdf or .svg")


def run_check(args: argparse.Namespace) -> int:
    """Print what was found. The status is 1 if the named algorithm, or lcopt's own, fails."""
    if args.scenario and (args.count is not None or args.range or args.seed is not None):
        raise InputError(
            "--count, --range and --seed are for random instances, but --scenario names your own. "
            "Leave them out to judge the scenario, or leave --scenario out to draw instances."
        )
    scenarios = args.scenario and [read_scenario(path) for path in args.scenario]
    inputs = [path for scenario in scenarios or [] for path in scenario.inputs]
    inputs += [args.algorithm.rpartition(":")[0]] if args.algorithm else []
    picture = flags.check_outputs(args, [args.out, args.plot], args.out, inputs)
    folder = Path(args.folder).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--folder is {folder}, which is a file; name a folder.")

    options = {name: getattr(args, name) for name in ("count", "tolerance", "method")}
    options |= {"ranges": args.range and dict(map(_range, args.range))}
    options |= {"seed": args.seed or 0, "shrink": not args.no_shrink}
    with contextlib.redirect_stdout(sys.stderr):  # An algorithm's prints must not spoil the JSON.
        if args.algorithm is None:
            results = list(check_paper(scenarios, **options))
        else:
            results = [cross_validate(flags.load_function(args.algorithm), scenarios, **options)]

    saved = [_save(result, folder) for result in results]
    _write_outputs(args, results, picture)
    if args.json:
        records = list(map(_record, results, saved))
        print_json(records[0] if args.algorithm else {"algorithms": records})
    else:
        print(results[0] if args.algorithm else _table(results))
        for path in filter(None, [*saved, args.out, args.plot]):
            print(f"Wrote {path}")
    if args.algorithm:
        return 0 if results[0].passed else 1
    return int(any(result.worst for result in results if result.name == CORRECTED))


def _range(text: str) -> tuple[str, list[Any]]:
    """Read NAME=VALUES: choices with commas between them, each a value or LOW:HIGH."""

    def value(word: str) -> Any:
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return kind(word)
        return None if word.strip().lower() == "none" else word.strip()

    name, equals, values = text.partition("=")
    if not equals:
        raise InputError(f"--range is {text!r}; write NAME=VALUES, such as frames=1:2.")
    choices = [tuple(map(value, choice.split(":"))) for choice in values.split(",")]
    return name.strip(), [ends[0] if len(ends) == 1 else ends for ends in choices]


def _save(result: CrossValidation, folder: Path) -> Path | None:
    """Write the counterexample under a free name, unless the folder holds it already."""
    if (found := result.counterexample) is None:
        return None
    make_folder(folder, "Give another --folder.")
    stem = re.sub(r"[^\w-]", "", result.name) or "algorithm"
    for number in itertools.count(1):
        path = folder / (f"{stem}.toml" if number == 1 else f"{stem}-{number}.toml")
        if not path.exists():
            write_scenario(path, found.link, found.source)
            break
        with contextlib.suppress(InputError):
            old = read_scenario(path)
            if _key(old.link, old.harvest) == _key(found.link, found.source):
                break
    return path


def _key(link: Any, harvest: Any) -> tuple[Any, ...]:
    instance = Instance.of(link, harvest)
    return instance.link, instance.harvest.tolist(), instance.packets.tolist()


def _write_outputs(args: argparse.Namespace, results: list[CrossValidation], picture: Any) -> None:
    if args.out:
        import pandas as pd

        tables = {result.name: result.to_frame() for result in results}
        write_csv(pd.concat(tables, names=["algorithm"]).reset_index(), args.out)
    if args.plot:
        from lcopt.plots.cross_validation import plot_losses
        from lcopt.plots.style import Canvas

        trials = {result.name: result.trials for result in results}
        plot_losses(trials, args.tolerance, args.plot, Canvas(**picture))


def _table(results: list[CrossValidation]) -> str:
    rows = [["algorithm", *results[0].counts, "mean loss", "worst loss"]]
    for result in results:
        losses = (result.mean_loss, result.worst_loss)
        shown = [percent(loss or 0.0) if result.counts["short"] else "-" for loss in losses]
        rows.append([result.name, *map(str, result.counts.values()), *shown])
    return "\n".join(f"{name:<12}" + "".join(f"{x:>11}" for x in rest) for name, *rest in rows)


def _record(result: CrossValidation, path: Path | None) -> dict[str, Any]:
    names = ("name", "passed", "counts", "worst_loss", "tolerance", "mean_loss", "median_loss")
    fields = ("outcome", "message", "bits", "optimum", "loss")
    found = result.counterexample
    example = found and {**{field: getattr(found, field) for field in fields}, "scenario": path}
    return {name: getattr(result, name) for name in names} | {
        "loss_quantiles": {share: result.loss_quantile(share) for share in QUANTILES},
        "counterexample": example,
    }
