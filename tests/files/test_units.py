import math

import pytest

from lcopt import InputError
from lcopt.units import prefix, quantity


@pytest.mark.parametrize(
    ("text", "unit", "expected"),
    [
        ("20 mW", "W", 0.02),
        ("20 MW", "W", 2e7),
        ("5\u00b5W", "W", 5e-6),
        ("5\u00a0\u03bcW", "W", 5e-6),
        ("1e3uW", "W", 1e-3),
        ("9 mJ", "J", 0.009),
        ("0.5 Wh", "J", 1800),
        ("2 W s", "J", 2),
        ("2 KJ", "J", 2000),
        ("1 h", "s", 3600),
        ("10 cm²", "m^2", 1e-3),
        ("10 cm2", "m^2", 1e-3),
        ("2 k\u2126", "ohm", 2000),
        ("30 dBm", "W", 1),
        ("\u2212170 dBm/Hz", "W/Hz", 1e-20),
        ("2 kB", "bit", 16000),
        ("3 kb/s", "bit/s", 3000),
        ("3 kbps", "bit/s", 3000),
        ("15 %", "", 0.15),
        ("120 dB", "dB", 120),
        ("0.25", "W", 0.25),
        (3, "W", 3),
        ("inf", "J", math.inf),
    ],
)
def test_a_quantity_is_the_same_float_as_its_si_literal(text, unit, expected):
    assert quantity("x", text, unit) == expected


@pytest.mark.parametrize(
    ("text", "unit", "cause"),
    [
        ("20 mJ", "W", "converts to W"),
        ("3 Hz", "bit/s", "converts to bit/s"),
        ("3 %", "bit", "converts to bit"),
        ("3 dB", "W", "converts to W"),
        ("3 dB", "", "pure number"),
        ("3 dBm", "dB", "in dB"),
        ("3 mw", "W", "letter case"),
        ("3 degC", "W", "converts to W"),
        ("1,5 mW", "W", "with a point"),
        ("1 500 mW", "W", "thousands"),
        ("mW", "W", "one number"),
        ("nan W", "W", "one number"),
        (True, "W", "plain number"),
        (10**400, "W", "too large"),
    ],
)
def test_a_wrong_quantity_names_its_field_and_cause(text, unit, cause):
    with pytest.raises(InputError, match=f"^power .*{cause}"):
        quantity("power", text, unit)


@pytest.mark.parametrize(
    "text", ["2*3 W", "9**9**9 W", "1 W**99999", "1 W + 1 W", "1 (W)", "1 W*10", "1 " + "W/" * 999]
)
def test_no_text_computes(text):
    with pytest.raises(InputError, match="one number and a unit"):
        quantity("x", text, "W")


def test_prefixes():
    assert [prefix(x)[1] for x in (0, 0.03, 999, 2e3, 1e-30, math.inf)] == [
        "",
        "m",
        "",
        "k",
        "",
        "",
    ]
