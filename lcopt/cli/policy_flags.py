"""What `lcopt simulate` and `lcopt export` share: their scenario, its rules and users' policies."""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from lcopt.cli import harvest_flags
from lcopt.cli.output import with_prefix
from lcopt.errors import InputError
from lcopt.online.laws import outline

if TYPE_CHECKING:
    from lcopt.files.scenario import Scenario
    from lcopt.online.laws import HarvestModel
    from lcopt.online.policy import Observation, Policy


class Setting(NamedTuple):
    """A scenario as policies see it.

    Attributes:
        scenario: With the harvest that is scored.
        history: The harvest of --fit, or None.
        rules: The scenario's rules that policies can keep.
        left_out: The names of its other rules, and "objective" and "free_start" if it has them.
        inputs: The files that were read.
    """

    scenario: "Scenario"
    history: Any
    rules: dict[str, Any]
    left_out: list[str]
    inputs: list[Path]

    def fields(self) -> list[tuple[str, str]]:
        """Return the lines that say which rules are kept and which are not."""
        lines = [("Rules kept", self.rules), ("Left out", self.left_out)]
        return [(label, ", ".join(names)) for label, names in lines if names]

    def warn(self) -> None:
        """Warn of what is left out."""
        if self.left_out:
            warnings.warn(
                f"Policies cannot follow {', '.join(self.left_out)}, so "
                f"{'these are' if self.left_out[1:] else 'this is'} left out, of the offline "
                "optimum too.",
                stacklevel=1,
            )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the scenario and the harvests."""
    add = parser.add_argument
    add("scenario", help="a TOML file; 'lcopt init' writes one")
    add("--fit", metavar="FILE", help="fit the statistics to this harvest, not to the one scored")
    add("--harvest", metavar="FILE", help="score on the harvest in this file")


def read_setting(args: argparse.Namespace) -> Setting:
    """Read the scenario and the harvests that the flags name."""
    from lcopt.files.scenario import ScenarioFile
    from lcopt.online.node import can_keep

    file, reading = ScenarioFile(args.scenario), harvest_flags.keywords(args)
    past = None if args.fit is None else file.scenario(args.fit, reading)
    scenario = file.scenario(args.harvest, reading if args.harvest or past is None else None)
    rules = {name: rule for name, rule in scenario.constraints.items() if can_keep(rule)}
    left_out = [name for name in scenario.constraints if name not in rules]
    left_out += ["objective"] * (scenario.objective is not None)
    left_out += ["free_start"] * scenario.free_start
    inputs = [*(past or scenario).inputs, *scenario.inputs]
    return Setting(scenario, past and past.harvest, rules, left_out, inputs)


def saved_policy(path: str) -> "Policy":
    """Return the policy in a file."""
    from lcopt.files.saved import load

    if not callable(policy := load(path)):
        raise InputError(f"{path} holds a solution; give a file from Stationary.save.")
    return policy


def own_policy(name: str) -> "Policy":
    """Return the user's function `file.py:function`, with any crash turned into one message."""
    from lcopt.cli.functions import load_function
    from lcopt.studies.trials import describe_error

    function = load_function(name)

    def policy(observation: "Observation") -> Any:
        try:
            return function(observation)
        except Exception as error:
            cause = describe_error(error).rstrip(".")
            raise InputError(f"{name} failed in frame {observation.frame}: {cause}.") from None

    return policy


def describe_law(law: "HarvestModel") -> str:
    """Return a model of the harvest in a few words."""
    slots, outlooks, states = outline(law).transitions.shape
    kind = f"independent frames with {states} value{'s' * (states > 1)}"
    if outlooks > 1 or slots > 1:
        kind = f"a chain of {states} states" + f" in {slots:,} slots" * (slots > 1)
    return f"{kind}, mean {with_prefix(law.mean, 'J' if outline(law).packets else 'W')}"


def describe_shortfalls(score: Any) -> list[str]:
    """Return what fell short, from a mapping with any of the fields of a `Score`."""

    def frames(name: str) -> str:
        count = score[name]
        return f"{count:,.{0 if count == round(count) else 2}f} frame{'s' * (count != 1)}"

    found = []
    if score.get("unserved_frames"):
        energy = with_prefix(score["unserved_energy"], "J", 3)
        found.append(f"{energy} unserved in {frames('unserved_frames')}")
    if score.get("missed_frames"):
        found.append(f"rate missed in {frames('missed_frames')}")
    if score.get("below_reserve_frames"):
        found.append(f"below the reserve in {frames('below_reserve_frames')}")
    return found
