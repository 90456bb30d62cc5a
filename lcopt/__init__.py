"""Provably optimal layered-coding schedules for energy-harvesting radios.

The names in `__all__`, and those in the `__all__` of the modules among them, are the public
interface. Everything else is private. Each name is imported on first use, so that `import lcopt`
loads no solver and no plotting library.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

_MODULES = ("baselines", "objectives", "paper", "policies", "rules")
_NAMES = {
    "model": ("Model", "formulate"),
    "check.view": ("View",),
    "errors": (
        "InfeasibleError",
        "InputError",
        "LcoptError",
        "SolverError",
        "UncertifiedWarning",
        "UnsupportedError",
    ),
    "readers.series": ("read_harvest",),
    "readers.channel": ("read_channel",),
    "files.saved": ("load",),
    "files.scenario": ("Scenario", "read_scenario"),
    "offline": ("solve", "verify"),
    "online.simulator": ("Run", "expected_bits", "simulate"),
    "online.laws": ("HarvestDistribution", "MarkovHarvest", "RandomPackets"),
    "online.comparison": ("Comparison", "monte_carlo"),
    "online.policy": ("Decision", "Observation"),
    "check.replay": ("Violation",),
    "results.report": ("Report",),
    "system.schedule": ("Schedule",),
    "results.solution": ("Attempt", "Solution"),
    "studies.cross_validation": ("CrossValidation", "assert_optimal", "cross_validate"),
    "sweeps.run": ("sweep",),
    "plots.sweep": ("plot_sweep",),
    "studies.figures": ("paper_figure",),
    "sizing.size": ("size",),
    "results.size": ("Size",),
    "sizing.tradeoff": ("TradeOff", "trade_off"),
    "studies.trials": ("Trial",),
    "system.battery": ("Battery",),
    "system.channel": ("Channel",),
    "system.harvest": ("Trace",),
    "system.link": ("Link",),
    "system.losses": (
        "AsymmetricResistive",
        "ConstantEfficiency",
        "Losses",
        "Lossless",
        "PiecewiseLinear",
        "Resistive",
    ),
    "system.packets": ("Packets",),
    "system.rate": ("RateFunction", "SnrGap"),
}
_HOME = {name: module for module, names in _NAMES.items() for name in names}

# Type checkers cannot read the table. To them, a name that is imported as itself is public.
if TYPE_CHECKING:
    from lcopt import baselines as baselines
    from lcopt import objectives as objectives
    from lcopt import paper as paper
    from lcopt import policies as policies
    from lcopt import rules as rules
    from lcopt.check.replay import Violation as Violation
    from lcopt.check.view import View as View
    from lcopt.errors import InfeasibleError as InfeasibleError
    from lcopt.errors import InputError as InputError
    from lcopt.errors import LcoptError as LcoptError
    from lcopt.errors import SolverError as SolverError
    from lcopt.errors import UncertifiedWarning as UncertifiedWarning
    from lcopt.errors import UnsupportedError as UnsupportedError
    from lcopt.files.saved import load as load
    from lcopt.files.scenario import Scenario as Scenario
    from lcopt.files.scenario import read_scenario as read_scenario
    from lcopt.model import Model as Model
    from lcopt.model import formulate as formulate
    from lcopt.offline import solve as solve
    from lcopt.offline import verify as verify
    from lcopt.online.comparison import Comparison as Comparison
    from lcopt.online.comparison import monte_carlo as monte_carlo
    from lcopt.online.laws import HarvestDistribution as HarvestDistribution
    from lcopt.online.laws import MarkovHarvest as MarkovHarvest
    from lcopt.online.laws import RandomPackets as RandomPackets
    from lcopt.online.policy import Decision as Decision
    from lcopt.online.policy import Observation as Observation
    from lcopt.online.simulator import Run as Run
    from lcopt.online.simulator import expected_bits as expected_bits
    from lcopt.online.simulator import simulate as simulate
    from lcopt.plots.sweep import plot_sweep as plot_sweep
    from lcopt.readers.channel import read_channel as read_channel
    from lcopt.readers.series import read_harvest as read_harvest
    from lcopt.results.report import Report as Report
    from lcopt.results.size import Size as Size
    from lcopt.results.solution import Attempt as Attempt
    from lcopt.results.solution import Solution as Solution
    from lcopt.sizing.size import size as size
    from lcopt.sizing.tradeoff import TradeOff as TradeOff
    from lcopt.sizing.tradeoff import trade_off as trade_off
    from lcopt.studies.cross_validation import CrossValidation as CrossValidation
    from lcopt.studies.cross_validation import assert_optimal as assert_optimal
    from lcopt.studies.cross_validation import cross_validate as cross_validate
    from lcopt.studies.figures import paper_figure as paper_figure
    from lcopt.studies.trials import Trial as Trial
    from lcopt.sweeps.run import sweep as sweep
    from lcopt.system.battery import Battery as Battery
    from lcopt.system.channel import Channel as Channel
    from lcopt.system.harvest import Trace as Trace
    from lcopt.system.link import Link as Link
    from lcopt.system.losses import AsymmetricResistive as AsymmetricResistive
    from lcopt.system.losses import ConstantEfficiency as ConstantEfficiency
    from lcopt.system.losses import Losses as Losses
    from lcopt.system.losses import Lossless as Lossless
    from lcopt.system.losses import PiecewiseLinear as PiecewiseLinear
    from lcopt.system.losses import Resistive as Resistive
    from lcopt.system.packets import Packets as Packets
    from lcopt.system.rate import RateFunction as RateFunction
    from lcopt.system.rate import SnrGap as SnrGap
    from lcopt.system.schedule import Schedule as Schedule
else:
    __all__ = sorted([*_HOME, *_MODULES])

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _import_module(f"lcopt.{name}")
        if name not in _HOME:
            raise AttributeError(f"module 'lcopt' has no attribute {name!r}")
        value = globals()[name] = getattr(_import_module(f"lcopt.{_HOME[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
