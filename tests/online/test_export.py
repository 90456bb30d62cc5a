"""Lookup tables of any policy, and the C header, which is compiled and driven."""

import contextlib
import dataclasses
import json
import math
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import lcopt
from lcopt import rules
from lcopt.cli.main import main
from lcopt.files.scenario import write_scenario
from lcopt.policies import Greedy, LookupTable, Optimal, Stationary
from tests.instances import paper_link, random_node
from tests.online.regulated import DEMAND, LIMITS, NODE, halves, year
from tests.online.test_real_nodes import random_limits, values_of

LAW = lcopt.HarvestDistribution([0.0, 0.05, 0.1])
needs_cc = pytest.mark.skipif(shutil.which("cc") is None, reason="there is no C compiler")

DRIVER = r"""
#include <stdio.h>
#include "policy.h"
#include "policy.h"

int main(void)
{
    unsigned long slot, harvest, level;
    unsigned i;
    printf("%d %d %d %d %lu\n", POLICY_HARVEST_EXPONENT, POLICY_LEVEL_EXPONENT,
           POLICY_TIME_EXPONENT, POLICY_POWER_EXPONENT, (unsigned long)(sizeof policy_slot_end
           + sizeof policy_harvest + sizeof policy_block_end + sizeof policy_level
           + sizeof policy_on_time + sizeof policy_setting + sizeof policy_power));
    while (fflush(stdout) == 0 && scanf("%lu %lu %lu", &slot, &harvest, &level) == 3) {
        policy_decision d = policy_lookup((uint32_t)slot, (uint32_t)harvest, (uint32_t)level);
        printf("%lu", (unsigned long)d.idle_time);
        for (i = 0; i < POLICY_PHASES; i++) printf(" %lu", (unsigned long)d.on_time[i]);
        for (i = 0; i < POLICY_LAYERS; i++) printf(" %lu", (unsigned long)d.power[i]);
        printf("\n");
    }
    return 0;
}
"""


@contextlib.contextmanager
def firmware(folder):
    """Compile policy.h. Yield its size, and its lookup as a function in SI units."""
    (folder / "main.c").write_text(DRIVER)
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion"]
    subprocess.run(["cc", *flags, "main.c", "-o", "main"], cwd=folder, check=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([folder / "main"], **pipes) as device:
        *exponents, size = map(int, device.stdout.readline().split())
        per_harvest, per_level, per_second, per_watt = (10.0**-x for x in exponents)

        def lookup(slot, harvest, level, phases=1):
            readings = (min(int(x), 2**32 - 1) for x in (harvest * per_harvest, level * per_level))
            print(slot, *readings, file=device.stdin, flush=True)
            answer = np.array(device.stdout.readline().split(), float)
            return answer[: 1 + phases] / per_second, answer[1 + phases :] / per_watt

        yield size, lookup


@needs_cc
def test_the_regulated_sensors_header_runs_a_year_without_a_violation(tmp_path):
    limits = LIMITS | DEMAND
    policy = Stationary(NODE, lcopt.MarkovHarvest.fit(halves()[0]), constraints=limits)
    header = policy.lookup_table(harvest=year()).to_c(tmp_path / "policy.h")
    bend, level, rows = 2.0 / 2.5**2, 10.0, []
    with firmware(tmp_path) as (size, lookup):
        for hour, harvest in enumerate(year().power):
            level *= math.exp(-1e-6 * 3600)
            time, power = lookup(hour % 24, harvest, level)
            spare = harvest - 15e-6 - np.array([0, 0.03 + power.sum() / 0.3])
            charge = np.maximum(spare, 0)
            draw = (1 - np.sqrt(1 + 4 * bend * np.minimum(spare, 0))) / (2 * bend)
            level = min(level + time @ (charge - bend * charge**2 - draw), 20.0)
            layer_power = np.zeros(NODE.channel.layers)
            layer_power[list(header.layers)] = power
            rows.append((time, charge, draw, layer_power))
    schedule = lcopt.Schedule(*map(np.array, zip(*rows, strict=True)))
    report = lcopt.verify(NODE, year(), schedule, np.ones(8760), constraints=limits)
    assert report.violations == ()
    assert size == header.bytes <= 16_000
    lost = 1 - report.bits / lcopt.simulate(NODE, policy, year(), limits).bits
    assert lost == pytest.approx(header.loss, abs=1e-4)
    assert lost < 0.02
    code = re.sub(r"/\*.*?\*/", "", header.path.read_text(), flags=re.DOTALL)
    assert not re.search(r"float|double|alloc|\d\.\d", code)


@needs_cc
@pytest.mark.parametrize("seed", range(12))
def test_a_header_of_any_node_is_its_rounded_table_and_is_legal(seed, tmp_path):
    link, harvest = random_node(seed, most_frames=20)
    fields = ("path_gain", "frame_length", "sleep_power")
    link = dataclasses.replace(link, **{name: np.mean(getattr(link, name)) for name in fields})
    limits, law = (
        random_limits(seed, link, harvest),
        lcopt.HarvestDistribution.fit(harvest, states=3),
    )
    policy = Stationary(link, law, levels=33, constraints=limits)
    table = policy.lookup_table(levels=6, harvest=harvest)
    header = table.to_c(tmp_path / "policy.h")
    other = np.resize(values_of(harvest), 40) * np.random.default_rng(seed).lognormal(0, 1, 40)
    packets = isinstance(law, lcopt.RandomPackets)
    run = lcopt.simulate(link, header.table, type(harvest)(other) if packets else other, limits)
    opening = np.exp(-link.battery.leakage * link.frame_length) * run.schedule.level[:-1]
    opening = np.clip(opening + packets * other, 0, link.battery.capacity)
    used = list(header.layers) if link.strategy == "ltm" else [0]
    with firmware(tmp_path) as (_, lookup):
        for frame, (arrival, level) in enumerate(zip(other, opening, strict=True)):
            time, power = lookup(0, arrival, level * (1 + 1e-14), len(used))
            assert time[1:] == pytest.approx(run.schedule.duration[frame, 1:][used])
            assert power == pytest.approx(run.schedule.layer_power[frame, list(header.layers)])
            assert time.sum() == pytest.approx(link.frame_length, abs=header.units["time"])


@needs_cc
def test_no_text_breaks_out_of_a_comment_or_an_identifier(tmp_path):
    nasty = [
        "*/ #error no /*",
        "*\\\n/ #error no",
        "*??/\n/ #error no",
        "**//",
        "µ\0\r\u2028\\",
        "/",
    ]
    limits = {"*/ $name #error": rules.peak_power(0.01)}
    table = Stationary(paper_link(), LAW, constraints=limits).lookup_table(harvest=[0.1])
    text = table.to_c(tmp_path / "policy.h", notes=nasty).path.read_text(encoding="ascii")
    assert text.index("*/") == text.index(" */\n#ifndef") + 1
    with firmware(tmp_path) as (_, lookup):
        assert lookup(0, 0.1, 0.03)[1].sum() == pytest.approx(0.01, rel=1e-3)
    assert table.to_c(tmp_path / "7 bad;name().h").name == "policy_7_bad_name"
    for name in ("a;b", "_a", "", "int x\n", "é", 3):
        with pytest.raises(lcopt.InputError, match="C identifier"):
            table.to_c(tmp_path / "x.h", name=name)
    assert not (tmp_path / "x.h").exists()


def test_a_function_of_the_time_of_day_becomes_a_table():
    link = lcopt.Link(lcopt.Channel([1.0], [1.0]), lcopt.Battery(100.0), frame_length=43_200.0)
    law = lcopt.MarkovHarvest([[0.003], [0.003]], np.ones((2, 1, 1)), start=0.0)

    def afternoons(seen):
        return seen.transmit(0.003 * (seen.time_of_day > 0))

    table = LookupTable(afternoons, levels=2, harvest=[0.003] * 4, link=link, law=law)
    bits = lcopt.simulate(link, table, [0.003] * 4).frame_bits
    np.testing.assert_allclose(bits / 43_200, [0, 2e6, 0, 2e6])


@pytest.mark.parametrize(
    ("policy", "given", "words"),
    [
        (Greedy(paper_link()), {}, "give the table law="),
        (lambda seen: seen.leave(0), {"law": LAW}, "give the table link="),
        (lambda seen: seen.leave(sum(seen.past)), {"law": LAW, "link": paper_link()}, "reads obs"),
        (lambda seen: seen.leave(seen.frame), {"law": LAW, "link": paper_link()}, "same slot"),
        (Greedy(paper_link(path_gain=[1, 2])), {"law": LAW}, "path_gain cannot change"),
        (None, {}, "use Stationary"),
    ],
)
def test_a_policy_that_is_no_table_is_refused(policy, given, words):
    with pytest.raises(lcopt.InputError, match=words):
        LookupTable(policy or Optimal(paper_link(), LAW, 1), **given)


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    write_scenario("s.toml", paper_link(sleep_power=1e-4), [0.1, 0.0, 0.05, 0.0, 0.1, 0.05])
    with open("s.toml", "a") as file:
        file.write("\n[rules.duty_cycle]\nfraction = 0.1\n[rules.mean_power]\npower = 1\n")


def test_the_command_writes_a_header_and_records_what_it_left_out(scenario, capsys, tmp_path):
    words = ["export", "s.toml", "--out", "node.h", "--csv", "node.csv", "--note", "Mast 7"]
    assert main([*words, "--json", "--plot", "run.svg"]) == 0
    out, err = capsys.readouterr()
    found, text, rows = json.loads(out), (tmp_path / "node.h").read_text(), pd.read_csv("node.csv")
    assert (found["rules"], found["left_out"]) == (["duty_cycle"], ["mean_power"])
    assert all("mean_power" in x for x in (err, text, rows.left_out[0]))
    assert "left out: mean_power" in (tmp_path / "run.svg").read_text()
    assert "Mast 7" in text
    assert "node_lookup(" in text
    assert (len(rows), rows.idle_time.min()) == (found["rows"], pytest.approx(0.9))
    assert found["unserved_energy"] == 0


def test_the_command_takes_a_function_and_a_saved_policy(scenario, capsys, tmp_path):
    (tmp_path / "mine.py").write_text("def steady(seen):\n    return seen.transmit(0.01)\n")
    assert (
        main(["export", "s.toml", "--out", "a.h", "--policy", "mine.py:steady", "--levels=3"]) == 0
    )
    assert re.search(r"Left out +mean_power\nTable +\d+ rows in \d+ bytes", capsys.readouterr().out)
    Stationary(paper_link(sleep_power=1e-4), LAW).save("lawless.lcopt")
    assert main(["export", "s.toml", "--out", "b.h", "--saved", "lawless.lcopt"]) == 2
    assert "breaks the rule 'duty_cycle'" in capsys.readouterr().err
    assert not (tmp_path / "b.h").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--out", "s.toml"], "is an input"),
        (["--out", "a.h", "--name", "a-b"], "C identifier"),
        (["--out", "a.h", "--policy", "optimal"], "stationary"),
        (["--out", "a.h", "--saved", "p", "--fit", "f"], "leave out --fit"),
    ],
)
def test_the_command_refuses_bad_input(words, message, scenario, capsys):
    assert main(["export", "s.toml", *words]) == 2
    assert message in capsys.readouterr().err
