"""The fast method alone reaches every known optimum, as the numpy checker confirms."""

import dataclasses
from pathlib import Path

import numpy as np
import pvlib
import pytest

import lcopt
from benchmarks.long_horizons import PANEL, solar_instance
from lcopt.kernels.instance import Instance
from lcopt.methods.fast import repair
from tests.instances import REFERENCES, SHARED, extreme_instance, paper_link, random_instance


def checked(link, harvest):
    solution = lcopt.solve(link, harvest, "fast")
    assert (solution.method, solution.certified) == ("fast", True)
    report = lcopt.verify(link, harvest, solution.schedule, solution.prices)
    assert report.violations == ()
    assert report.bits == pytest.approx(solution.bits, rel=1e-11)
    assert -1e-9 <= report.gap <= 1e-6
    return solution


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_instances(name):
    case = REFERENCES[name]
    solution = checked(case.link, case.harvest)
    assert case.lower * (1 - 1e-7) <= solution.bits <= case.upper * (1 + 1e-9)
    assert solution.upper_bound >= case.lower * (1 - 1e-9)


@pytest.mark.parametrize("block", range(10))
def test_seeded_instances(block):
    for seed in range(60 * block, 60 * block + 60):
        checked(*random_instance(seed, 1000, any_losses=seed % 2))
        checked(*extreme_instance(seed))


@pytest.mark.parametrize("snr", [1e-2, 1e-4, 1e-6])
def test_a_low_snr_where_the_response_to_a_price_is_nearly_a_step(snr):
    for seed in range(300):
        link, harvest = random_instance(seed, 300, any_losses=seed % 2, timing="sequential")
        noise = link.noise_density * (Instance.of(link, harvest).mean_snr / snr or 1.0)
        checked(dataclasses.replace(link, noise_density=noise), harvest)
    checked(*extreme_instance(8985))


@pytest.mark.parametrize("seed", range(12))
def test_other_losses_and_an_snr_gap_agree_with_cvxpy(seed):
    gap = lcopt.SnrGap(3.0)
    link, harvest = random_instance(seed, 10, any_losses=True, strategy="ltm", rate_function=gap)
    expected = lcopt.solve(link, harvest, "cvxpy").bits
    assert checked(link, harvest).bits == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("strategy", "timing", "optimum"),
    [
        ("lsc", "interleaved", 4.1609601e12),
        ("lsc", "sequential", 4.16096012e12),
        ("ltm", "sequential", 4.10772130e12),
    ],
)
def test_the_greensboro_year(strategy, timing, optimum):
    year = lcopt.read_harvest(Path(pvlib.__file__).parent / "data" / "723170TYA.CSV", **PANEL)
    link, _ = solar_instance(strategy, 1440, np.zeros(1))
    battery = dataclasses.replace(link.battery, capacity=2000.0)
    link = dataclasses.replace(link, battery=battery, timing=timing, frame_length=3600.0)
    assert checked(link, year).bits == pytest.approx(optimum, rel=2e-8)


@pytest.mark.skipif(not SHARED.exists(), reason="the measured month is not part of the project")
@pytest.mark.parametrize(("strategy", "optimum"), [("lsc", 1.95900833e11), ("ltm", 1.93409428e11)])
def test_a_month_of_minutes(strategy, optimum):
    month = lcopt.read_harvest(SHARED / "data" / "midc_bms_2023jan.txt", **PANEL).power
    assert checked(*solar_instance(strategy, 44_640, month)).bits == pytest.approx(
        optimum, rel=2e-8
    )


def test_a_window_that_trades_much_at_a_low_price_is_solved_again():
    assert checked(*random_instance(4143, 1000, any_losses=True)).gap < 3e-7


def test_a_first_attempt_that_falls_short_is_followed_by_a_finer_one(monkeypatch):
    monkeypatch.setattr(repair, "_WINDOWS", 1000 * repair._WINDOWS)  # Let the windows stop early.
    link = paper_link(battery=lcopt.Battery(0.002, losses=lcopt.Resistive(5.0, 1.5)))
    solution = checked(link, np.random.default_rng(0).exponential(0.02, 200))
    assert solution.attempts[0].gap > 1e-6 > solution.attempts[1].gap


def test_a_lone_misfit_is_repaired_in_a_small_window(monkeypatch):
    lengths, solve_window = [], repair.Repair._solve

    def spy(self, first, stop, held):
        lengths.append(stop - first)
        return solve_window(self, first, stop, held)

    monkeypatch.setattr(repair.Repair, "_solve", spy)
    harvest = np.tile([0.1, 0.0], 500)
    harvest[501] = 0.012  # Too weak to transmit all the time, and the battery is full.
    link = paper_link(battery=lcopt.Battery(0.001, losses=lcopt.Resistive(5.0, 1.5)))
    assert checked(link, harvest).gap < 1e-9
    assert 0 < max(lengths) < 20
