"""Every picture fits a journal's column, a user's axes and grey print."""

import dataclasses
import itertools
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.text import Text

import lcopt
from lcopt.cli.main import main
from lcopt.plots.style import curve_style
from tests.instances import REFERENCES, paper_link

TABLE = pd.DataFrame(
    [
        (c, s, "auto", seed, 4.25e6 * c / 0.1 + seed)
        for c in (0.01, 0.05, 0.1)
        for s in ("lsc", "ltm")
        for seed in (0, 1)
    ],
    columns=["battery.capacity", "strategy", "method", "seed", "average_rate"],
)


@cache
def solution():
    case = REFERENCES["three-layers"]
    return lcopt.solve(case.link, case.harvest, "closed-form")


def losses(*args, **look):
    result = lcopt.cross_validate(lcopt.paper.theorem_5, count=10, shrink=False)
    return result.plot(*args, **look)


#: Each picture, with the number of its panels.
PICTURES = {
    "solution": (lambda *args, **look: solution().plot(*args, **look), 4),
    "trace": (lcopt.Trace(np.arange(2000.0) % 24, 3600.0).plot, 2),
    "packets": (lcopt.Packets([2, 9, 4], times=[0, 3, 8], end=12).plot, 2),
    "sweep": (partial(lcopt.plot_sweep, TABLE), 1),
    "losses": (losses, 2),
    "paper": (lambda *args, **look: lcopt.paper_figure("water-filling", *args, **look)[1], 2),
}


@pytest.mark.parametrize("name", PICTURES)
def test_a_column_holds_everything_in_truetype(name, tmp_path):
    figure = PICTURES[name][0](tmp_path / "p.pdf", width="column")
    pdf = (tmp_path / "p.pdf").read_bytes()
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    assert b"/MediaBox [ 0 0 252 " in pdf
    figure.draw_without_rendering()
    used = figure.get_tightbbox()
    assert 0 <= used.x0 < used.x1 <= 3.5
    assert 0 <= used.y0 < used.y1 <= figure.get_figheight()
    assert all(6.5 <= text.get_fontsize() <= 8 for text in figure.findobj(Text) if text.get_text())


@pytest.mark.parametrize("name", PICTURES)
def test_a_users_axes_are_drawn_into_and_their_neighbours_left_alone(name):
    draw, panels = PICTURES[name]
    figure = Figure(figsize=(4, 9))
    *mine, other = figure.subplots(panels + 1)
    assert draw(axes=mine if panels > 1 else mine[0]) is figure
    assert all(panel.has_data() for panel in mine)
    assert not other.has_data()
    assert figure.legends == figure.texts == []
    assert figure.get_size_inches().tolist() == [4, 9]


def test_a_figure_that_the_user_saves_embeds_truetype_too(tmp_path):
    PICTURES["packets"][0]().savefig(tmp_path / "p.pdf")
    assert b"/Type3" not in (tmp_path / "p.pdf").read_bytes()


def test_one_panel_of_a_solution_goes_into_one_axes():
    panel = Figure().subplots()
    solution().plot(panels="level", axes=panel)
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("Time (s)", "Battery level\n(µJ)")


def test_the_footnote_can_be_left_off():
    assert lcopt.plot_sweep(TABLE).get_supxlabel() == "Means over 2 seeds, with 95% intervals."
    assert lcopt.plot_sweep(TABLE, footnote=False).get_supxlabel() == ""


def test_a_sweep_has_names_and_units():
    (panel,) = lcopt.plot_sweep(TABLE).axes
    assert panel.get_xlabel() == "Battery capacity (mJ)"
    assert panel.get_ylabel() == "Average rate (Mbit/s)"
    assert panel.yaxis.get_major_formatter()(4.25e6, 0) == "4.25"


def test_infeasible_points_are_marked_apart_from_failures():
    table = TABLE.assign(infeasible=TABLE["battery.capacity"] == 0.01, error=None)
    table.loc[table.infeasible | (table.index == 11), ["average_rate", "error"]] = np.nan, "no"
    figure = lcopt.plot_sweep(table)
    said = figure.get_supxlabel().replace("\n", " ")
    assert "4 of 12 points are infeasible" in said
    assert "1 of 12 points failed" in said
    assert figure.axes[0].get_xlim()[0] < 0.01
    assert figure.axes[0].collections[-1].get_offsets().tolist() == [[0.01, 0]]


def test_a_policy_that_starves_its_load_is_ringed_and_an_area_is_in_square_centimetres():
    columns = {"area": [1e-4, 2e-4], "method": "greedy", "average_rate": [5.0, 7.0]}
    figure = lcopt.plot_sweep(pd.DataFrame({**columns, "unserved_energy": [0.1, 0.0]}))
    (panel,) = figure.axes
    assert panel.collections[0].get_offsets().tolist() == [[1e-4, 5.0]]
    assert "ringed" in figure.get_supxlabel()
    assert panel.get_xlabel() == "Panel area (cm²)"
    assert panel.xaxis.get_major_formatter()(2e-4, 0) == "2"


def test_curves_and_layers_differ_without_colour():
    assert len({(curve_style(i)["linestyle"], curve_style(i)["marker"]) for i in range(35)}) == 35
    bands = solution().plot(panels="power").axes[0].collections
    assert len(bands) == 3
    for lower, upper in itertools.pairwise(bands):
        lighter = np.subtract(to_rgb(upper.get_facecolor()), to_rgb(lower.get_facecolor()))
        assert lighter @ [0.3, 0.59, 0.11] > 0.1
        assert lower.get_hatch() != upper.get_hatch()


@pytest.mark.parametrize(
    ("objective", "words"),
    [
        (None, "2.000 Mbit/s, certified"),
        (lcopt.objectives.max_min_fairness(), "worst frame 2.000 Mbit, certified"),
        (lambda v: v.level[-1], "objective 0.006, certified"),
    ],
)
def test_the_title_states_what_was_proven(objective, words):
    found = lcopt.solve(lcopt.Link(lcopt.Channel([1.0], [1.0])), [0.006, 0.0], objective=objective)
    title = found.plot(panels="level").axes[0].get_title("left")
    assert words in title
    assert ("bit/s" in title) == (objective is None)


def test_noise_in_worthless_prices_lies_flat():
    found = lcopt.solve(paper_link(), [0.1, 0.0], "closed-form")
    prices = np.array([[4e-7] * 2, [-4e-7] * 2])
    noisy = dataclasses.replace(found, objective=5e3, upper_bound=5e3, prices=prices)
    low, high = noisy.plot(panels="price").axes[0].get_ylim()
    assert high - low > 1e6 * 4e-7


def test_packets_a_gain_and_a_leak_are_drawn_at_their_times():
    battery = lcopt.Battery(3.0, leakage=np.log(2))
    link = lcopt.Link(lcopt.Channel([1.0], [1.0]), battery, path_gain=[0.0, 1.0])
    found = lcopt.solve(link, lcopt.Packets([4.0, 1.0], times=[0, 3], end=4), "cvxpy")
    packets, gain, level, power, _ = found.plot().axes
    assert packets.lines[0].get_xydata().tolist() == [[0, 4], [3, 1]]
    assert gain.lines[0].get_xydata().tolist() == [[0, 0], [3, 1], [4, 1]]
    corners = {tuple(corner) for corner in level.lines[0].get_xydata().round(4)}
    assert corners == {(0, 0), (0, 3), (3, 3), (3, 2.5), (4, 0)}
    seconds, watts = power.lines[0].get_data()
    assert np.diff(seconds) @ watts[:-1] == pytest.approx(2.5)


def test_a_long_level_keeps_the_peak_that_a_packet_makes():
    energy = np.full(1000, 1e-3)
    energy[-1] = 5.0
    link = lcopt.Link(lcopt.Channel([1.0], [1.0]), timing="interleaved")
    figure = lcopt.solve(link, lcopt.Packets(energy)).plot(panels="level")
    assert figure.axes[0].dataLim.y1 == pytest.approx(5.0, rel=1e-3)


def test_means_over_unequal_steps_keep_the_energy():
    rng = np.random.default_rng(0)
    trace = lcopt.Trace(rng.random(3000), rng.uniform(1e-3, 0.05, 3000))
    seconds, watts = trace.plot().axes[0].lines[0].get_data()
    assert np.diff(seconds) @ watts[:-1] == pytest.approx(trace.energy)


@pytest.mark.parametrize(
    ("look", "words"),
    [
        ({"width": "colum"}, "Did you mean 'column'"),
        ({"width": 88}, "25.4 mm"),
        ({"width": 3.5, "axes": Figure().subplots(4)}, "Leave out width"),
        ({"axes": Figure().subplots(2)}, r"4 panels \(harvest, level, power, price\)"),
        ({"axes": Figure()}, "give matplotlib axes"),
        ({"panels": ["levels"]}, "Did you mean 'level'"),
        ({"panels": []}, "empty"),
        ({"footnote": "no"}, "footnote"),
    ],
)
def test_a_bad_request_names_the_remedy(look, words):
    with pytest.raises(lcopt.InputError, match=words):
        solution().plot(**look)


def test_the_command_line_draws_for_print(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["init", "s.toml"])
    assert main(["solve", "s.toml", "--plot", "p.pdf", "--width", "4", "--no-footnote"]) == 0
    assert b"/MediaBox [ 0 0 288 " in (tmp_path / "p.pdf").read_bytes()
    assert main(["solve", "s.toml", "--width", "column"]) == 2
    assert "add --plot" in capsys.readouterr().err
