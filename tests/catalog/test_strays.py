"""Lines and rows that are not separate galaxies."""

import numpy as np
import pytest
from astropy.table import vstack
from catalogs import COLUMNS, mobius

from shearscore import mean_shear, read_catalog
from shearscore.catalog import chunks, strays
from shearscore.errors import InputWarning

CLEAN = mobius(30)
HEADER = ",".join(["id", "ra", *COLUMNS]) + "\n"
LINES = [",".join(map(str, [i, 0.1 * i, *row])) + "\n" for i, row in enumerate(CLEAN)]
BODY = "".join(LINES)
SUMS = ",".join(f"{CLEAN[name].sum():.4f}" for name in COLUMNS)
MEANS = ",".join(f"{CLEAN[name].mean():.6f}" for name in COLUMNS)


@pytest.mark.parametrize("delimiter", [",", "\t"])
@pytest.mark.parametrize(
    ("text", "unit"),
    [
        (HEADER + ",rad,,,,,,\n" + BODY, "rad"),
        (HEADER + "1,rad,1,1,1,1,1,1\n" + BODY, "rad"),
        ("# " + HEADER + "[-],[deg],[-],[-],[-],[-],[-],[-]\n" + BODY, "deg"),
        (HEADER + "count,deg,pix,mag,arcsec,adu,nJy,none\n" + "---," * 7 + "---\n" + BODY, "deg"),
        (HEADER + "".join(LINES[:9]) + "\ufeff" + HEADER + "".join(LINES[9:]), None),
        (f"{HEADER},deg,,,,,,\n".join(["", "".join(LINES[:9]), "".join(LINES[9:])]), "deg"),
        (HEADER + BODY + f"Total,,{SUMS}\nMean:,,{MEANS}\n", None),
        (HEADER + "".join([*LINES[:9], "Subtotal,,1,2,3,4,5,6\n", *LINES[9:]]), None),
        (HEADER + BODY + "Total: 30 rows\n", None),
        (HEADER + BODY + f",,{SUMS}\n", None),
    ],
)
def test_a_line_that_is_no_galaxy_is_left_out_aloud(text, unit, delimiter, tmp_path):
    (tmp_path / "a.csv").write_text(text.replace(",", delimiter))
    with pytest.warns(InputWarning, match="not read as rows|sums up the others"):
        shear = mean_shear(table := read_catalog(tmp_path / "a.csv"))
    assert (shear.n, shear.n_invalid, table["ra"].unit, table["id"].dtype) == (30, 0, unit, int)
    np.testing.assert_allclose(shear.g, mean_shear(CLEAN).g)


@pytest.mark.parametrize("chunk_rows", [10, 1000])
def test_a_summary_in_any_table(chunk_rows, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", chunk_rows)
    for summary, message, n in ((np.sum, "left out: row 30", 30), (np.mean, "row 30 equals", 31)):
        table = CLEAN.copy()
        table.add_row([summary(table[name]) for name in COLUMNS])
        with pytest.warns(InputWarning, match=message):
            shear = mean_shear(table)
        assert shear.n == n
        np.testing.assert_allclose(shear.g, mean_shear(CLEAN).g)


@pytest.mark.filterwarnings("error::shearscore.errors.InputWarning")
def test_text_that_only_looks_like_a_label_stays():
    table = CLEAN.copy()
    table["stack"], table["name"] = "median", [f"MAX J{i}" for i in range(30)]
    assert mean_shear(table).n == 30
    table["name"][-1] = "Median"
    with pytest.warns(InputWarning, match="left out: row 29"):
        assert mean_shear(table).n == 29


def test_copies_of_rows_are_counted(monkeypatch):
    table = vstack([mobius(4000), mobius(4000)[:1000]])
    with pytest.warns(InputWarning, match="^1000 rows repeat"):
        assert mean_shear(table).n == 5000
    monkeypatch.setattr(strays, "MAX_FINGERPRINTS", 2000)
    with pytest.warns(InputWarning, match=r"^about (8|9|10|11)\d\d rows repeat"):
        mean_shear(table)


def test_rows_that_are_not_primary_and_a_second_shape_are_named():
    table = CLEAN.copy()
    table["detect_isPrimary"] = np.arange(30) >= 4
    with pytest.warns(InputWarning, match="4 rows are used whose detect_isPrimary is false"):
        mean_shear(table)
    both = {f"fpfs{i}_{name}": CLEAN[name] for i in (1, 2) for name in COLUMNS}
    with pytest.warns(InputWarning, match="are fpfs1_e1 and fpfs1_e2, and not fpfs2_e1"):
        mean_shear(both)


@pytest.mark.parametrize("delimiter", [",", ";", " "])
@pytest.mark.parametrize("row", [0, 5])
@pytest.mark.parametrize("failed", ["#DIV/0!", "#N/A", "#NAME?", "#WERT!", "Err:502"])
def test_a_spreadsheets_error_is_a_missing_value_in_any_row(failed, row, delimiter, tmp_path):
    for columns in ([0], [1], range(6)):
        cells = [list(map(str, each)) for each in CLEAN]
        for column in columns:
            cells[row][column] = failed
        (tmp_path / "a.csv").write_text("\n".join(map(delimiter.join, [COLUMNS, *cells])))
        with pytest.warns(InputWarning, match=f"1 unflagged rows are left out.* in row {row}"):
            shear = mean_shear(read_catalog(tmp_path / "a.csv"))
        assert (shear.n, shear.n_invalid) == (29, 1)
        np.testing.assert_allclose(shear.g, mean_shear(CLEAN[np.arange(30) != row]).g)
