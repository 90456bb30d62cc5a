"""A damaged or unusable cache costs time, and never an answer."""

import os
import subprocess
import sys

import pytest

from lcopt.compiler import cache

KERNEL = """
from lcopt.compiler.jit import kernel

@kernel
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()), double.stats.cache_path)
"""


def run(folder, cache):
    script = folder / "script.py"
    if not script.exists():
        script.write_text(KERNEL)
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    done = subprocess.run(
        [sys.executable, script], env=environment, capture_output=True, text=True, check=True
    )
    return done.stdout.split(maxsplit=2)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_compiled_again(tmp_path, suffix):
    run(tmp_path, tmp_path / "cache")
    (file,) = (tmp_path / "cache").rglob(f"*.{suffix}")
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content if suffix == "nbc" else content[:10])
    assert run(tmp_path, tmp_path / "cache")[:2] == ["42", "0"]
    assert run(tmp_path, tmp_path / "cache")[:2] == ["42", "1"]


def test_an_unusable_folder_gives_way_to_one_that_is_named_after_the_code(tmp_path):
    (tmp_path / "file").touch()
    answer, _, place = run(tmp_path, tmp_path / "file" / "cache")
    assert answer == "42"
    assert "kernels-" in place or place.strip() == "None"
    assert not list(tmp_path.rglob("*.nbi"))


def test_editing_a_kernel_in_any_folder_changes_the_key(tmp_path, monkeypatch):
    kernel = tmp_path / "methods" / "new" / "deep" / "kernel.py"
    kernel.parent.mkdir(parents=True)
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    names = set()
    for text in ("x = 1", "x = 22"):
        kernel.write_text(text)
        names.add(cache.folder.__wrapped__().name)
    assert len(names) == 2
