import gzip

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from catalogs import COLUMNS, mobius

from shearscore import mean_shear, read_catalog
from shearscore.catalog import chunks as catalog_module
from shearscore.io.tables import csv_table, parquet_table
from shearscore.io.tables.files import open_catalog, write_catalog

SUFFIXES = ("fits", "parquet", "hdf5", "ecsv", "csv")
CLEAN = mobius(30)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(catalog_module, "CHUNK_ROWS", 7)
    monkeypatch.setattr(parquet_table, "CHUNK_ROWS", 7)
    monkeypatch.setattr(csv_table, "BLOCK_BYTES", 1000)


def rich_table():
    table = CLEAN.copy()
    table["id"] = 2**62 + np.arange(30)
    table["tile"] = [f"{i:04d}" for i in range(30)]
    table["name"] = ["a"] * 29 + ['a "long", name']
    table["visits"] = MaskedColumn(np.arange(30), mask=np.arange(30) == 20)
    table["ra"] = np.linspace(0, 1, 30, dtype=np.float32)
    table["ra"].unit, table.meta["survey"] = "deg", "mock"
    return table


def assert_same(found, expected):
    assert found.colnames == expected.colnames
    for name in expected.colnames:
        if expected[name].dtype.kind == "f":
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-7)
        else:
            assert found[name].astype(expected[name].dtype).tolist() == expected[name].tolist()


@pytest.mark.parametrize("source", SUFFIXES)
@pytest.mark.parametrize("target", SUFFIXES)
def test_any_format_converts_to_any_other(tmp_path, source, target):
    table, first, second = rich_table(), tmp_path / f"a.{source}", tmp_path / f"b.{target}"
    table.write(first, **({"serialize_meta": True, "path": "t"} if source == "hdf5" else {}))
    write_catalog(second, open_catalog(first).chunks())
    found = read_catalog(second)
    assert_same(found, table)
    other_reader = pq.read_table if target == "parquet" else Table.read  # astropy's needs pandas
    np.testing.assert_array_equal(other_reader(second)["e1"], table["e1"])
    if "csv" not in (source, target):
        assert found["ra"].unit == "deg" and "mock" in found.meta.values()


@pytest.mark.parametrize("suffix", SUFFIXES[:4])
def test_vectors_booleans_and_small_integers_survive(tmp_path, suffix):
    table = CLEAN.copy()
    table["bands"] = np.arange(180.0).reshape(30, 2, 3)
    table["star"], table["small"] = np.arange(30) % 2 == 0, np.arange(-5, 25, dtype=np.int8)
    table["bits"] = np.arange(30, dtype=np.uint32) + 2**31
    write_catalog(tmp_path / f"a.{suffix}", [table[:10], table[10:]])
    assert_same(read_catalog(tmp_path / f"a.{suffix}"), table)


def text(delimiter=",", decimal=".", names=COLUMNS):
    rows = [[repr(float(cell)).replace(".", decimal) for cell in row] for row in CLEAN]
    return "".join(delimiter.join(row) + "\n" for row in [names, *rows])


@pytest.mark.parametrize(
    "content",
    [
        text(names=[name.upper() for name in COLUMNS]).encode(),
        text().encode("utf-8-sig"),
        text("\t").encode("utf-16"),
        text(";", ",").replace("\n", "\r\n").encode("utf-8-sig"),
        text(", ").encode(),
        text(" ").join(["# ", ""]).encode(),
        text().replace("\n", "\n\n").encode(),
        text().replace("\n", "\r").encode(),
        text().replace("\n", ",\n").encode(),
        text().replace(",-", ",\N{MINUS SIGN}").encode(),
        text().replace(",0", ",+0").encode(),
        ("Shapes, field 3\n\n" + text()).encode(),
        ("Shapes;;;;;\n" + text(";", ",") + ";;;;;\n  \n").encode(),
        ("sep=;\n" + text(";")).encode(),
        ("# made on 1, 2, 3\n# by, a, b, c, d, pipeline\n" + text() + "# end\n").encode(),
        ("Relevé\n" + text()).encode("cp1252"),
        (text() + "NaN,1,1,1,1,1\n,1,1,1,1,1\nN/A,1,1,1,1,1\n--,1,1,1,1,1\n").encode(),
    ],
)
def test_csv_as_people_save_it(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    found = mean_shear(read_catalog(tmp_path / "a.csv"))
    assert found.n == 30
    np.testing.assert_allclose(found.g, mean_shear(CLEAN).g)


@pytest.mark.parametrize("delimiter", [",", "\t", "   "])
@pytest.mark.parametrize(
    ("before", "after"),
    [("\x1b[1;32m", "\x1b[0m\x1b[K"), ("\x1b[1m", "\x1b(B\x1b[m"), ("\u200b", "")],
)
def test_colour_codes_and_marks_without_width_are_not_text(tmp_path, delimiter, before, after):
    rows = [("e1", "e2", "flags"), ("0.1", "-0.2", "0"), ("0.3", "0.4", "1")]
    lines = (delimiter.join(before + cell + after for cell in row) for row in rows)
    (tmp_path / "a.csv").write_text("\n".join(lines), "utf-8")
    found = read_catalog(tmp_path / "a.csv")
    assert found.colnames == list(rows[0])
    assert found.as_array().tolist() == [(0.1, -0.2, 0), (0.3, 0.4, 1)]


@pytest.mark.parametrize("suffix", ["fits", "parquet", "hdf5", "ecsv", "csv"])
def test_a_table_without_rows_is_read_back(tmp_path, suffix):
    write_catalog(tmp_path / f"a.{suffix}", [CLEAN[:0]])
    found = read_catalog(tmp_path / f"a.{suffix}")
    assert len(found) == 0 and found.colnames == CLEAN.colnames


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (text().partition("\n")[2].encode(), "no line of column names"),
        (text(",", ",").encode(), "no line of column names"),
        ((text() + "1,2\n").encode(), "has 2 fields and its header has 6"),
        ((text(";", ",") + "1.234;0;1;0;0;1\n").encode(), "e1 holds '.*' in row"),
        (text(names=["e1", *COLUMNS[:5]]).encode(), "two columns named e1"),
        (b"PK\x03\x04abc", "spreadsheet"),
        (bytes(range(256)), "not a table"),
    ],
)
def test_a_csv_that_is_ambiguous_is_named(tmp_path, content, message):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        mean_shear(read_catalog(tmp_path / "a.csv"))


def test_other_layouts_give_the_same_table(tmp_path):
    with h5py.File(tmp_path / "columns.h5", "w") as file:
        for name in COLUMNS:
            file[f"shear/{name}"] = CLEAN[name]
    pq.write_table(pa.table({name: CLEAN[name].data for name in COLUMNS}), tmp_path / "plain.pq")
    CLEAN.write(tmp_path / "a.fits")
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress((tmp_path / "a.fits").read_bytes()))
    (tmp_path / "a.fits").rename(tmp_path / "misnamed.csv")
    CLEAN.write(tmp_path / "marked.ecsv")
    (tmp_path / "marked.ecsv").write_text((tmp_path / "marked.ecsv").read_text(), "utf-8-sig")
    for path in tmp_path.iterdir():
        assert_same(read_catalog(path)[COLUMNS], CLEAN)


def test_one_of_several_tables_must_be_chosen(tmp_path):
    hdus = [fits.BinTableHDU(CLEAN[:n], name=name) for n, name in ((3, "STARS"), (30, "SHAPES"))]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "a.fits")
    for n, name in ((3, "stars"), (30, "shapes")):
        CLEAN[:n].write(tmp_path / "a.h5", path=name, append=True)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="(?i)shapes.*--table"):
            read_catalog(path)
        assert len(read_catalog(path, "shapes")) == 30


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_file_cut_short_is_named(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    write_catalog(path, [mobius(300)])
    cut = path.read_bytes()[: path.stat().st_size // 2]
    path.write_bytes(cut[: cut.rindex(b"\n") + 30] if "csv" in suffix else cut)
    with pytest.raises(ValueError, match=f"a.{suffix}"):
        read_catalog(path)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failed_write_leaves_what_was_there(tmp_path, suffix):
    def chunks():
        yield CLEAN
        raise KeyboardInterrupt

    (tmp_path / f"a.{suffix}").write_text("before")
    with pytest.raises(KeyboardInterrupt):
        write_catalog(tmp_path / f"a.{suffix}", chunks())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["before"]


@pytest.mark.parametrize("suffix", SUFFIXES[:4])
def test_a_newer_catalogue_is_refused(tmp_path, suffix):
    write_catalog(tmp_path / f"a.{suffix}", [Table(CLEAN, meta={"shearscore_format": 2})])
    with pytest.raises(ValueError, match="format 2.*upgrade"):
        read_catalog(tmp_path / f"a.{suffix}")
