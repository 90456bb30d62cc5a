import dataclasses
import sys
from datetime import datetime

import numpy as np
import pytest
from matplotlib import dates

import lcopt
from tests.instances import REFERENCES, paper_link, random_instance


def test_a_short_schedule_is_drawn_phase_by_phase(tmp_path):
    case = REFERENCES["three-layers"]
    solution = lcopt.solve(case.link, case.harvest, "fast")
    figure = solution.plot(tmp_path / "p.PNG")
    assert (tmp_path / "p.PNG").read_bytes().startswith(b"\x89PNG")
    harvest, level, power, price = figure.axes
    assert (harvest.get_ylabel(), level.get_ylabel()) == ("Harvest\n(mW)", "Battery level\n(µJ)")
    assert len(power.get_legend().get_texts()) == 3
    assert price.get_xlim() == pytest.approx((0, 2), abs=0.05)
    time, watts = power.lines[0].get_data()
    assert np.diff(time) @ watts[:-1] == pytest.approx(solution.to_frame().radiated_energy.sum())


def test_a_year_keeps_its_peak_its_energy_and_its_dates():
    power = np.random.default_rng(0).uniform(0, 0.05, 8760)
    power[4000] = 0.7
    trace = lcopt.Trace(power, 3600, datetime(2023, 1, 1))
    panel = lcopt.solve(paper_link(), trace, "fast").plot().axes[0]
    days, mean = panel.lines[0].get_data()
    assert len(days) == 366
    assert dates.num2date(days[-1]).date() == datetime(2024, 1, 1).date()
    assert np.diff(days) @ mean[:-1] * 86400 == pytest.approx(trace.energy)
    assert panel.get_ylim()[1] > 0.7


@pytest.mark.parametrize(("frames", "step"), [(10**6, 60), (10**7, 60), (44640, 60), (25274, 1e-3)])
def test_any_horizon_takes_a_bounded_number_of_steps(frames, step):
    (line,) = lcopt.Trace(np.ones(frames), step).plot().axes[0].lines
    assert 80 <= len(line.get_xdata()) - 1 <= 800


@pytest.mark.parametrize(
    ("link", "harvest"),
    [
        (paper_link(), [0.0]),
        (lcopt.Link(lcopt.Channel([0.0], [1.0]), strategy="ltm"), [0.1, 0.0]),
        (paper_link(battery=lcopt.Battery(0.0), timing="interleaved"), [0.1, 0.001]),
        *(random_instance(seed, 200) for seed in range(3)),
    ],
)
def test_odd_solutions_show_in_a_notebook_without_pyplot(link, harvest):
    figure = lcopt.solve(link, harvest, "fast").plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert (
        "matplotlib.pyplot" not in sys.modules or not sys.modules["matplotlib.pyplot"].get_fignums()
    )


def test_negative_prices_stay_in_view():
    solution = lcopt.solve(paper_link(), [0.1, 0.0], "fast")
    signed = dataclasses.replace(solution, prices=solution.prices * [[-1], [1]])
    assert signed.plot().axes[3].get_ylim()[0] < signed.prices[0, 1]


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(lcopt.InputError, match=r"\.png"):
        lcopt.solve(paper_link(), [0.1], "fast").plot(tmp_path / "p.txt")


def test_a_month_is_dated_by_its_start():
    figure = lcopt.Trace([0.1] * 31, 86400, datetime(2023, 1, 1)).plot()
    figure.draw_without_rendering()
    axis = figure.axes[-1].xaxis
    assert (axis.get_label_text(), axis.get_offset_text().get_text()) == (
        "Time, from 2023-01-01",
        "",
    )
