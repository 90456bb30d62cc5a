"""A fault outside the trusted code can cost a proof, but it never forges one."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.claims import mutation

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="each mutant runs in a fork")


def search(*words):
    command = [sys.executable, "-m", "tests.claims.mutation", "--workers", "1", *words]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert not done.stderr
    return done.returncode, done.stdout


@needs_fork
def test_no_mutant_of_a_slice_forges_a_claim():
    assert mutation.trusted_files(), "docs/development.md lists no trusted code"
    status, printed = search("--share", "0.3", "--count", "60", "--effort", "0.5")
    assert status == 0, printed
    costly = re.search(r"60 mutants: 0 forged a claim, (\d+) cost a proof", printed)
    assert int(costly[1]) >= 5, "the faults have no effect on these problems"


@needs_fork
def test_a_fault_in_the_checker_is_caught():
    problems = "^solve '(paper|real|reserve|peak)' by fast$"
    status, printed = search("--files", "check", "--problems", problems, "--first")
    assert status == 1
    assert re.search(r"FORGED check/\S+\.py:\d+: `.+` to `.+`\n    solve '\w+' by fast", printed)
    assert "Without any mutation" not in printed


def test_the_changes_that_are_made():
    tree = ast.parse("N = 2 * 3\ndef f(a, b):\n    a -= np.minimum(a, max(b))\n    return a < b")
    found = []
    for node, field, new, loading in list(mutation.changes(tree)):
        old = getattr(node, field)
        setattr(node, field, new)
        found.append((ast.unparse(node), loading))
        setattr(node, field, old)
    assert found == [
        ("2 / 3", True),
        ("a += np.minimum(a, max(b))", False),
        ("np.maximum", False),
        ("min", False),
        ("a >= b", False),
        ("a <= b", False),
    ]


def test_only_the_table_of_trusted_code_is_read(tmp_path):
    manual = tmp_path / "manual.md"
    manual.write_text(
        "## Layout\n\n| `cli/` | Parse |\n\n## Trusted code\n\n"
        "| File | Lines | Job |\n|---|---|---|\n"
        "| `check/replay.py` | 197 | Serves `verify` |\n| `rules.py` | 303 | Rules |\n\n"
        "## Changing\n\n| `files/` | Read |\n"
    )
    assert mutation.trusted_files(manual) == ["check/replay.py", "rules.py"]
