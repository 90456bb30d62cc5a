import inspect
import json
import math
import re
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

import lcopt
from lcopt.files.records import link_from_record, link_to_record
from lcopt.files.scenario import ARGUMENT_UNITS, ScenarioFile, write_scenario
from tests.instances import DATA, SHARED, random_instance

CHANNEL = "[channel]\ngains = [1.0]\nprobabilities = [1.0]\n"
HARVEST = "[harvest]\npower = [0.1, 0.0]\n"
BASE = CHANNEL + HARVEST
FROZEN = (DATA / "scenario-v1.toml").read_text("utf-8")


@pytest.fixture
def read(tmp_path):
    def read(text):
        path = tmp_path / "s.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return lcopt.read_scenario(path)

    return read


def test_the_frozen_sample_means_what_it_says():
    scenario = lcopt.read_scenario(DATA / "scenario-v1.toml")
    link = scenario.link
    assert (link.strategy, link.timing, link.frame_length) == ("ltm", "interleaved", 90)
    assert (link.circuit_power, link.bandwidth) == (250e-6, 125e3)
    assert link.noise_density == 1e-20
    assert link.rate_function == lcopt.SnrGap(3)
    np.testing.assert_allclose(link.channel.gains, [0, 0.5e-11, 1e-10])
    np.testing.assert_allclose(link.channel.probabilities, [0.1, 0.3, 0.6])
    assert link.battery.capacity == pytest.approx(1e-5 * 3600 * 3.6)
    assert link.battery.initial == link.battery.capacity / 4
    assert link.battery.losses == lcopt.Resistive(2.5, 3.6)
    assert scenario.harvest.power.tolist() == [900e-6, 0, 1250.5e-6, 400e-6]
    assert scenario.harvest.start == datetime(2024, 6, 1, 6, tzinfo=timezone(timedelta(hours=2)))
    by_hand = lcopt.solve(
        link,
        scenario.harvest,
        constraints={
            "cyclic": lcopt.rules.cyclic(),
            "airtime": lcopt.rules.duty_cycle(0.4, window=2),
        },
        objective=lcopt.objectives.bits_less_wear(2e6),
        free_start=True,
    )
    solution = scenario.solve()
    assert solution.objective == pytest.approx(by_hand.objective, rel=1e-9)
    assert list(solution.duals) == ["cyclic", "airtime"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_as_windows_editors_save_it(read, encoding, newline):
    plain, saved = read(FROZEN), read(FROZEN.replace("\n", newline).encode(encoding))
    assert saved.link == plain.link
    assert saved.harvest.power.tolist() == plain.harvest.power.tolist()


@pytest.mark.parametrize("seed", range(25))
def test_a_link_survives_a_scenario_and_a_record_exactly(tmp_path, seed):
    coded = {"strategy": "ltm", "rate_function": lcopt.SnrGap(2.5)} if seed % 5 == 0 else {}
    link, harvest = random_instance(seed, any_losses=seed % 2, **coded)
    write_scenario(tmp_path / "s.toml", link, harvest)
    scenario = lcopt.read_scenario(tmp_path / "s.toml")
    assert scenario.link == link
    assert scenario.harvest.power.tolist() == harvest.tolist()
    assert link_from_record(json.loads(json.dumps(link_to_record(link), allow_nan=False))) == link


@pytest.mark.parametrize("states", ['"4"', "4.0"])
def test_counts_as_text_and_words_in_full_width(read, states):
    text = f'format = "1"\n[channel]\ndistribution = "ｒａｙｌｅｉｇｈ"\nstates = {states}\n'
    assert read(text + HARVEST).link.channel == lcopt.Channel.rayleigh(4)


def test_a_linear_gain_is_not_taken_for_a_path_loss(read):
    with pytest.raises(lcopt.InputError, match='"120 dB"'):
        read(CHANNEL + "path_loss = 1e-12\n" + HARVEST)


def test_the_defaults_are_the_links(read):
    scenario = read(BASE)
    assert scenario.link == lcopt.Link(lcopt.Channel([1.0], [1.0]))
    assert (scenario.harvest.step, scenario.constraints, scenario.objective) == (1, {}, None)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('charge_efficiency = "90 %"', lcopt.ConstantEfficiency(0.9, 1)),
        (
            'charge_resistance = "500 mohm"\ndischarge_resistance = 2\nvoltage = 3',
            lcopt.AsymmetricResistive(0.5, 2, 3),
        ),
        (
            'charge_curve = [["10 mW", "9 mW"]]\ndischarge_curve = [[1, 0.8], [2, 1]]',
            lcopt.PiecewiseLinear([(0.01, 0.009)], [(1, 0.8), (2, 1)]),
        ),
        ('losses = "Lossless"', lcopt.Lossless()),
    ],
)
def test_loss_models(read, keys, expected):
    assert read(f"{BASE}[battery]\n{keys}").link.battery == lcopt.Battery(math.inf, 0, expected)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('"rayleigh"\nmean = "-10 dB"', lcopt.Channel.rayleigh(4, mean=0.1)),
        ('"Nakagami"\nm = 2\nedge = "upper"', lcopt.Channel.nakagami(2, 4, edge="upper")),
        ('"rician"\nk_factor = "10 dB"\ntruncation = 3', lcopt.Channel.rician(10, 4, 3)),
    ],
)
def test_distributions(read, keys, expected):
    assert read(f"{HARVEST}[channel]\nstates = 4\ndistribution = {keys}").link.channel == expected


def test_every_ready_made_argument_has_a_unit():
    modules = (lcopt.rules, lcopt.objectives)
    factories = [getattr(module, name) for module in modules for name in module.__all__]
    assert {p for f in factories for p in inspect.signature(f).parameters} == set(ARGUMENT_UNITS)


def test_a_rule_takes_a_value_for_each_frame(read):
    solution = read(BASE + '[rules.peak_power]\npower = ["5 mW", "2 mW"]').solve()
    assert solution.bits == pytest.approx(1e6 * (math.log2(1 + 5) + math.log2(1 + 2)), rel=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "circuit_pwer = 1\n" + BASE,
            "circuit_pwer is not a known key. Did you mean 'circuit_power'",
        ),
        (BASE + "[batery]", "Did you mean 'battery'"),
        (BASE + "[battery]\ncapcity = 1", "battery.capcity .* Did you mean 'capacity'"),
        ("capacity = 1\n" + BASE, r"capacity is misplaced; move it under \[battery\]"),
        (BASE + 'timing = "sequential"', "harvest.timing is misplaced"),
        ('circuit_power = "1 mJ"\n' + BASE, "circuit_power is '1 mJ'"),
        ("circuit_power = -1\n" + BASE, "circuit_power is -1"),
        ("bandwidth = inf\n" + BASE, "bandwidth is inf"),
        ("bandwidth = [1]\n" + BASE, r"bandwidth is \[1"),
        ("bandwidth = 1,5\n" + BASE, "line 1.* decimals with a point"),
        ("bandwidth = 1 MHz\n" + BASE, "in quotes"),
        ("strategy = “lsc”\n" + BASE, "straight quotes"),
        ("format = 4\nnovelty = 1\n" + BASE, "newer"),
        ('free_start = "no"\n' + BASE, "true or false"),
        ('snr_gap = "3 dB"\n' + BASE, "ltm"),
        ("a = " + "[" * 5000, "nested"),
        ("bandwidth = " + "[" * 400 + "]" * 400 + "\n" + BASE, "nested"),
        (BASE.replace("ies = [1.0]", "ies = [0.9]"), "probabilities sum to 0.9"),
        (BASE.replace("0.1, 0.0", ""), "harvest is empty"),
        (BASE.replace("0.0]", "nan]"), r"harvest\[1\] is nan"),
        (BASE.replace("0.0]", "-1]"), r"harvest\[1\] is -1"),
        (BASE + 'unit = "mJ"', "harvest.unit"),
        (BASE + "area = 1", "harvest.area is not a known key"),
        (BASE + "[battery]\ncapacity = 1\ninitial = 2", "initial is 2 J, above the capacity"),
        (BASE + "[battery]\nresistance = 1", "battery.voltage is missing"),
        (BASE + '[battery]\ncapacity = "1 mAh"', "add battery.voltage"),
        (BASE + "[battery]\nresistance = 1\ncharge_efficiency = 1", "one model"),
        (BASE + "[rules.reserv]\nenergy = 1", "Did you mean 'reserve'"),
        (BASE + "[rules.reserve]", "rules.reserve.energy is missing"),
        (BASE + '[rules.a]\nrule = "partial"', "choose from"),
        (BASE + '[rules.reserve]\nenergy = "1 + 1"', "one number and a unit"),
        (BASE + '[objective]\nname = "lambda v: v.level[0]"', "choose from"),
        (CHANNEL, r"\[harvest\] needs power"),
        (HARVEST, r"\[channel\] is missing"),
        (HARVEST + '[channel]\ndistribution = "gamma"\nstates = 3', "channel.shape is missing"),
        (
            CHANNEL + '[harvest]\nfile = "absent.csv"',
            "harvest.file is 'absent.csv', but there is no",
        ),
        (CHANNEL + '[harvest]\nfile = "data\\new.csv"', "single quotes"),
        (CHANNEL + '[harvest]\nfile = "C:\\Users\\a.csv"', "single quotes"),
    ],
    ids=lambda value: re.sub(r"\W+", " ", value)[-30:],
)
def test_bad_input_names_the_file_and_the_field(read, text, message):
    with pytest.raises(lcopt.InputError, match=rf"s\.toml: .*{message}"):
        read(text)


def test_files_are_found_from_the_scenario_and_listed_as_inputs(read, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "sun.csv").write_text("GHI (W/m^2)\n100\n300\n")
    (tmp_path / "link.csv").write_text("SNR (dB)\n10\n10\n10\n")
    scenario = read(
        'bandwidth = "1 kHz"\nnoise_density = 1e-18\n'
        '[channel]\nfile = "link.csv"\ntransmit_power = "0 dBm"\npath_loss = "10 dB"\n'
        "[harvest]\nfile = 'data\\sun.csv'\n"
        'area = "10 cm^2"\nefficiency = "20 %"\nstep = "1 min"'
    )
    np.testing.assert_allclose(scenario.harvest.power, [0.02, 0.06])
    assert scenario.harvest.step == 60
    np.testing.assert_allclose(scenario.link.channel.layer_gains, [10 * 1e-15 / 1e-3 / 10])
    assert [path.name for path in scenario.inputs] == ["s.toml", "link.csv", "sun.csv"]


@pytest.mark.parametrize(
    ("header", "flags", "expected"),
    [("GHI (W/m^2)", {}, 20.0), ("GHI (W/m^2)", {"area": 4.0}, 40.0), ("P (mW)", {}, 0.1)],
)
def test_another_harvest_keeps_the_panel_only_for_irradiance(tmp_path, header, flags, expected):
    (tmp_path / "s.toml").write_text(CHANNEL + '[harvest]\nfile = "x"\narea = 2\nefficiency = 0.1')
    (tmp_path / "other.csv").write_text(f"{header}\n100\n100\n")
    scenario = ScenarioFile(tmp_path / "s.toml").scenario(
        tmp_path / "other.csv", {"step": 1} | flags
    )
    np.testing.assert_allclose(scenario.harvest.power, [expected] * 2)


@pytest.mark.skipif(not SHARED.exists(), reason="needs the reference data")
def test_the_solar_year():
    solution = lcopt.read_scenario(SHARED / "reference" / "solar-node.toml").solve("fast")
    assert solution.bits == pytest.approx(4.1609601e12, rel=1e-7)
