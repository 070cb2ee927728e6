"""Expressions give what numpy gives, and nothing else in them is run."""

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

from shearscore.catalog.expression import Expression

NAN = np.nan
TABLE = Table(
    {
        "a": [1.0, 2.0, 4.0],
        "gap": [NAN, 0.0, 5.0],
        "count": MaskedColumn([3, 0, 7], mask=[False, True, False]),
        "id": [2**60, 2**60 + 1, 2**60 + 2],
        "bits": np.array([0, 4, 6], np.uint8),
        "single": np.array([0.1, 0.2, 0.3], np.float32),
        "good": [True, False, True],
        "spelt": ["True", "false", "TRUE"],
        "band": np.array([b"r ", b"i", b"`#"]),
        "flux-r [nJy]": [5.0, 6.0, 7.0],
        "class": [0, 1, 2],
        "mag": [[1.0, 9.0], [2.0, 8.0], [3.0, 7.0]],
        "wave": [1j, 2j, 3j],
    }
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (" a > 1 and\n a / 4 < 0.8 ", [0, 1, 0]),
        ("1 < a <= 2 or not good", [0, 1, 0]),
        ("(a > 1) & ~(a > 3) | (a == 1)", [1, 1, 0]),
        ("-2.5 * log10(a) < -1", [0, 0, 1]),
        ("hypot(a, 3) == max(5, abs(-a))", [0, 0, 1]),
        ("gap > 1", [NAN, 0, 1]),
        ("not gap > 1", [NAN, 1, 0]),
        ("gap > 1 or a == 1", [1, 0, 1]),
        ("gap > 1 and a > 1", [0, 0, 1]),
        ("isnan(count) or isfinite(1 / gap)", [0, 1, 1]),
        ("sqrt(a - 2) >= 0", [NAN, 1, 1]),
        ("count", [1, NAN, 1]),
        (f"id == {2**60 + 1}", [0, 1, 0]),
        ("id % 2 == 0", [1, 0, 1]),
        ("id % 0 == 0", [NAN] * 3),
        ("bits & 2 == 0", [1, 1, 0]),
        ("bits - 5 < 0 and bits < 1000 and bits > -1", [1, 1, 0]),
        ("single == 0.2", [0, 1, 0]),
        ("spelt and good == True", [1, 0, 1]),
        ("band == 'r' or band == \"`#\"", [1, 0, 1]),
        ("band not in ('r', 'i')", [0, 0, 1]),
        ("`class` in [0, 2] and `flux-r [nJy]` > 6", [0, 0, 1]),
        ("mag[1] - mag[0] > 5", [1, 1, 0]),
        ("a < 9**9**9**9", [1, 1, 1]),
    ],
)
def test_a_condition_has_its_value(text, expected):
    np.testing.assert_array_equal(Expression(text, condition=True)(TABLE), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "invalid syntax"),
        ("a = 1", "compare with =="),
        ("a > 1 && a < 3", "join conditions with and"),
        ("class > 1", "between backticks"),
        ("a > 1 # and a < 3", "# would hide"),
        ("a > 1\0", "null"),
        ("1 > 0", "names no column"),
        ("a", "uses a number as true or false"),
        ("a > 1 & bits < 3", "bind more tightly"),
        ("a ^ 2 > 1", r"'a \^ 2' is not allowed"),
        ("a.real > 1", "'a.real' is not allowed"),
        ("open('made', 'w')", "open is not a known function"),
        ("__import__('os').mkdir('made')", "is not allowed"),
        ("[a for a in a]", "is not allowed"),
        ("(lambda: a)()", "is not allowed"),
        ("f'{a}' == band", "is not allowed"),
        ("a is None", "is not allowed"),
        ("a in a", "is not allowed"),
        ("1 << 99999999999 > a", "is not allowed"),
        ("sqrt(a, a) > 1", "sqrt is given 2 arguments"),
        ("band * 9999999999 == 'r'", "uses text as a number"),
        ("band > 3", "uses text as a number"),
        ("mag > 1", r"from mag\[0\] to mag\[1\]"),
        ("mag[2] > 1", "has 2 values in each row"),
        ("wave > 1", "neither real numbers nor text"),
        pytest.param("a > " + "9" * 400, "over 64 bits", id="a long number"),
        pytest.param("(" * 1500 + "a" + ")" * 1500, "nested", id="brackets"),
        pytest.param("-" * 3900 + "a", "nested", id="signs"),
        pytest.param("a" + "+a" * 1900, "nested", id="a long sum"),
        pytest.param("a > 1 or " * 1000 + "good", "the limit is 4000", id="length"),
    ],
)
def test_anything_else_is_refused(text, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        Expression(text, condition=True)(TABLE)
    assert not list(tmp_path.iterdir())
