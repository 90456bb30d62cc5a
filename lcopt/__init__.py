"""Provably optimal layered-coding schedules for energy-harvesting radios.

The names in `__all__`, and those in the `__all__` of the modules among them, are the public
interface. Everything else is private. Each name is imported on first use, so that `import lcopt`
loads no solver and no plotting library.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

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
    "sweeps.run": ("plot_sweep", "sweep"),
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

__all__ = [
    "AsymmetricResistive",
    "Attempt",
    "Battery",
    "Channel",
    "Comparison",
    "ConstantEfficiency",
    "CrossValidation",
    "Decision",
    "HarvestDistribution",
    "InfeasibleError",
    "InputError",
    "LcoptError",
    "Link",
    "Losses",
    "Lossless",
    "MarkovHarvest",
    "Model",
    "Observation",
    "Packets",
    "PiecewiseLinear",
    "RandomPackets",
    "RateFunction",
    "Report",
    "Resistive",
    "Run",
    "Scenario",
    "Schedule",
    "Size",
    "SnrGap",
    "Solution",
    "SolverError",
    "Trace",
    "TradeOff",
    "Trial",
    "UncertifiedWarning",
    "UnsupportedError",
    "View",
    "Violation",
    "assert_optimal",
    "baselines",
    "cross_validate",
    "expected_bits",
    "formulate",
    "load",
    "monte_carlo",
    "objectives",
    "paper",
    "paper_figure",
    "plot_sweep",
    "policies",
    "read_channel",
    "read_harvest",
    "read_scenario",
    "rules",
    "simulate",
    "size",
    "solve",
    "sweep",
    "trade_off",
    "verify",
]

if _TYPE_CHECKING:
    from lcopt import baselines, objectives, paper, policies, rules
    from lcopt.check.replay import Violation
    from lcopt.check.view import View
    from lcopt.errors import (
        InfeasibleError,
        InputError,
        LcoptError,
        SolverError,
        UncertifiedWarning,
        UnsupportedError,
    )
    from lcopt.files.saved import load
    from lcopt.files.scenario import Scenario, read_scenario
    from lcopt.model import Model, formulate
    from lcopt.offline import solve, verify
    from lcopt.online.comparison import Comparison, monte_carlo
    from lcopt.online.laws import HarvestDistribution, MarkovHarvest, RandomPackets
    from lcopt.online.policy import Decision, Observation
    from lcopt.online.simulator import Run, expected_bits, simulate
    from lcopt.readers.channel import read_channel
    from lcopt.readers.series import read_harvest
    from lcopt.results.report import Report
    from lcopt.results.size import Size
    from lcopt.results.solution import Attempt, Solution
    from lcopt.sizing.size import size
    from lcopt.sizing.tradeoff import TradeOff, trade_off
    from lcopt.studies.cross_validation import CrossValidation, assert_optimal, cross_validate
    from lcopt.studies.figures import paper_figure
    from lcopt.studies.trials import Trial
    from lcopt.sweeps.run import plot_sweep, sweep
    from lcopt.system.battery import Battery
    from lcopt.system.channel import Channel
    from lcopt.system.harvest import Trace
    from lcopt.system.link import Link
    from lcopt.system.losses import (
        AsymmetricResistive,
        ConstantEfficiency,
        Losses,
        Lossless,
        PiecewiseLinear,
        Resistive,
    )
    from lcopt.system.packets import Packets
    from lcopt.system.rate import RateFunction, SnrGap
    from lcopt.system.schedule import Schedule
else:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _import_module(f"lcopt.{name}")
        if name not in _HOME:
            raise AttributeError(f"module 'lcopt' has no attribute {name!r}")
        value = globals()[name] = getattr(_import_module(f"lcopt.{_HOME[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
