"""A fault in a solver can cost a proof, but it never forges one.

Each fault is planted in a copy of the package, which runs with the compiler switched off.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import lcopt

ROOT = Path(lcopt.__file__).parents[1]
#: The file, the sound text and the faulty one.
FAULTS = {
    "none": ("kernels/rate.py", "", ""),
    "timid response": (
        "kernels/response.py",
        "weight = prices.bits * radio",
        "weight = 0.5 * prices.bits * radio",
    ),
    "bold response": (
        "kernels/response.py",
        "weight = prices.bits * radio",
        "weight = 1.5 * prices.bits * radio",
    ),
    "low rate": (
        "kernels/rate.py",
        "it.floor_rate + it.weight * (",
        "it.floor_rate + 0.7 * it.weight * (",
    ),
    "high rate": (
        "kernels/rate.py",
        "it.floor_rate + it.weight * (",
        "1.3 * it.floor_rate + 1.3 * it.weight * (",
    ),
    "generous walk": ("kernels/level.py", "at(store.retention, k) * level +", "1.2 * level +"),
    "mean walk": ("kernels/level.py", "at(store.retention, k) * level +", "0.5 * level +"),
    "generous curve": ("kernels/curve.py", "x = 2 * rise /", "x = 1.8 * rise /"),
    "wrong noise": ("system/lowering.py", "(layers.noise * gap)", "(3 * layers.noise * gap)"),
}
SCRIPT = """
import json, warnings, lcopt
from tests.instances import NODES, REFERENCES
warnings.simplefilter("ignore")
cases = [(c.link, c.harvest, c.constraints, c.bits) for c in NODES.values() if c.bits]
cases += [(c.link, c.harvest, {}, c.lower) for c in REFERENCES.values() if len(c.harvest) < 3][::3]
errors = []
for link, harvest, rules, optimum in [case for case in cases if len(case[1]) <= 6]:
    for method in ["closed-form"] + ["fast"] * (link.timing == "interleaved"):
        try:
            solution = lcopt.solve(link, harvest, method, constraints=rules, time_limit=0.1)
        except lcopt.InfeasibleError:
            errors.append(1.0)
        except (lcopt.LcoptError, ArithmeticError):
            continue
        else:
            errors += [abs(solution.bits - optimum) / (optimum or 1.0)] * solution.certified
print(json.dumps(errors))
"""


def certified_errors(folder, fault):
    name, sound, faulty = FAULTS[fault]
    shutil.copytree(ROOT / "lcopt", folder / "lcopt", ignore=shutil.ignore_patterns("kernels-*"))
    text = (folder / "lcopt" / name).read_text(encoding="utf-8")
    assert sound in text
    (folder / "lcopt" / name).write_text(text.replace(sound, faulty, 1), encoding="utf-8")
    environment = {
        **os.environ,
        "NUMBA_DISABLE_JIT": "1",
        "PYTHONPATH": f"{folder}{os.pathsep}{ROOT}",
    }
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(
        command,
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def sound_errors(tmp_path_factory):
    return certified_errors(tmp_path_factory.mktemp("sound"), "none")


@pytest.mark.parametrize("fault", [name for name in FAULTS if name != "none"])
def test_no_wrong_answer_is_certified(tmp_path, fault, sound_errors):
    errors = certified_errors(tmp_path, fault)
    assert max(errors + sound_errors) <= 1.1e-6
    assert len(errors) < len(sound_errors), "the fault has no effect on these instances"
