"""An edit that can change a result must change the hash, or the store must refuse to resume."""

import dataclasses
import sys
import threading

import pytest

import lcopt
from lcopt.sweeps.digest import digest

PLAIN = lcopt.Link(lcopt.Channel([1.0], [1.0]))
IMPORTS = "import collections, contextlib, dataclasses, functools, typing\nimport numpy as np\n"


def made(source):
    namespace = {"__name__": "__main__"}
    exec(IMPORTS + source, namespace)
    return namespace["rule"]


def test_a_function_counts_by_its_code_and_the_values_that_it_reads():
    source = "LEAST = 1\ndef floor(): return LEAST\ndef rule(v, k=0): return v.level[k] >= floor()"
    assert digest(made(source)) == digest(made("# a comment\n\nlevel = 2\n" + source))
    for old, new in [("= 1", "= 2"), (">=", "<="), ("k=0", "k=1"), ("level", "on_time")]:
        assert digest(made(source)) != digest(made(source.replace(old, new)))
    assert digest(lcopt.rules.reserve(1)) == digest(lcopt.rules.reserve(1.0))
    others = [lcopt.rules.reserve(2), lcopt.rules.final_reserve(1), lcopt.rules.reserve([1, 1])]
    assert len({digest(lcopt.rules.reserve(1)), *map(digest, others)}) == 4


@pytest.mark.parametrize(
    "source",
    [
        "@functools.cache\ndef f(): return 111",
        "@functools.lru_cache(maxsize=2)\ndef f(): return 111",
        "@functools.singledispatch\ndef f(x): return 111",
        "@contextlib.contextmanager\ndef f(): yield 111",
        "@functools.wraps(np.sum)\ndef f(): return 111",
        "import numba\n@numba.njit\ndef f(): return 111",
        "f = np.vectorize(lambda x: 111)",
        "def f(): return f.least\nf.least = 111",
        "class f:\n    @staticmethod\n    @functools.cache\n    def least(): return 111",
        "class f:\n    def __getitem__(self, k): return 111",
        "class f:\n    least = functools.partial(max, 111)",
        "@dataclasses.dataclass\nclass f:\n    def __post_init__(self): self.least = 111",
        "@dataclasses.dataclass\nclass A: pass\nf = A()\nf.least = 111",
        "class A(typing.NamedTuple):\n    x: int\n    def least(self): return 111\nf = A(1)",
        "class A(dict):\n    def __missing__(self, k): return 111\nf = A()",
        "f = collections.defaultdict(lambda: 111)",
    ],
)
def test_an_edit_is_seen_behind_any_wrapper(source):
    source += "\ndef rule(v): return f"
    first, again, edited = (digest(made(s)) for s in (source, source, source.replace("111", "2")))
    assert first == again != edited
    assert not first.hidden


@pytest.mark.parametrize(
    "source",
    [
        "import mine.limits\ndef rule(v): return mine.limits.least()",
        "from mine import limits\ndef rule(v): return limits.least()",
        "from mine import limits\ndef rule(v): return getattr(limits, 'least')()",
        "from mine import limits\ndef rule(v, module=limits): return module.least()",
        "def rule(v):\n    from mine.limits import least\n    return least()",
        "def rule(v):\n    import mine.limits\n    return mine.limits.least()",
    ],
)
def test_an_edit_is_seen_in_a_users_module(tmp_path, monkeypatch, source):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "__init__.py").touch()
    digests = []
    for least in (1, 1, 2):
        (tmp_path / "mine" / "limits.py").write_text(f"def least(): return {least}")
        digests.append(digest(made(source)))
        del sys.modules["mine"], sys.modules["mine.limits"]
    assert digests[0] == digests[1] != digests[2]
    assert not digests[0].hidden


@pytest.mark.parametrize(
    "source",
    [
        "f = (x for x in [1])\ndef rule(v): return f",
        "f = np.frompyfunc(lambda x: 1, 1, 1)\ndef rule(v): return f",
        "def rule(v): return globals()['LEAST']",
        "def rule(v): return eval('LEAST')",
    ],
)
def test_what_cannot_be_seen_into_is_reported(source):
    assert digest(made(source)).hidden


def test_installed_code_and_locks_hide_nothing():
    source = (
        "import logging, math, sys\nfrom math import log\nfrom scipy.special import erf\n"
        "from numpy import maximum, cumsum\nfrom cvxpy import sum\n"
        "logger = logging.getLogger('a')\ndef rule(v):\n    import cvxpy\n"
        "    return log, erf, maximum, cumsum, sum, logger, sys.stdout"
    )
    assert not digest((made(source), threading.Lock())).hidden


def sweep(source, store):
    rules = {"keep": made(source + "\ndef rule(v): return v.level[-1] >= least()")}
    return lcopt.sweep(PLAIN, [0.004], methods="cvxpy", constraints=rules, store=store, workers=1)


def test_a_store_is_not_stale_after_an_edit_under_a_cache(tmp_path):
    source = "@functools.cache\ndef least(): return 0.001"
    assert sweep(source, tmp_path / "s").bits[0] == pytest.approx(2e6)
    assert sweep(source, tmp_path / "s").bits[0] == pytest.approx(2e6)
    with pytest.raises(lcopt.InputError, match="holds another sweep"):
        sweep(source.replace("0.001", "0.003"), tmp_path / "s")


def test_a_store_does_not_resume_past_what_the_hash_cannot_see(tmp_path):
    source = "f = np.frompyfunc(lambda x: 0.001, 1, 1)\ndef least(): return f(0)"
    with pytest.warns(UserWarning, match="No later run"):
        assert sweep(source, tmp_path / "s").bits[0] == pytest.approx(2e6)
    with pytest.raises(lcopt.InputError, match="cannot see into"):
        sweep(source.replace("0.001", "0.003"), tmp_path / "s")


def test_lcopts_values_count_by_their_public_fields_in_any_layout():
    """A class that has moved, with its fields reordered and more of them, keeps its hash."""
    fields = [
        ("leakage", float, 0.0),
        ("_cache", int, 0),
        ("losses", object, lcopt.Lossless()),
        ("cells", list, dataclasses.field(default_factory=list)),
        ("initial", float, 0.0),
        ("capacity", float, 0.0),
    ]
    moved = dataclasses.make_dataclass("Battery", fields)
    moved.__module__ = "lcopt.elsewhere"
    same = moved(capacity=2.0, initial=1.0, _cache=7)
    assert digest(same) == digest(lcopt.Battery(2.0, 1.0))
    assert digest(dataclasses.replace(same, leakage=0.5)) == digest(
        lcopt.Battery(2, 1, leakage=0.5)
    )
    assert digest(dataclasses.replace(same, cells=[1])) != digest(same)
