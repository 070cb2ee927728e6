"""Tables as the field's tools write them, and as the FITS and HDF5 standards allow."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from catalogs import COLUMNS, mobius

from shearscore import mean_shear, read_catalog
from shearscore.catalog import chunks
from shearscore.catalog.coordinates import find_positions
from shearscore.cli import main
from shearscore.errors import InputWarning
from shearscore.io.tables.files import open_catalog, write_catalog

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

CLEAN = mobius(30)
RA, DEC = np.linspace(150, 151, 30), np.linspace(-2, 2, 30)
OUTPUTS = ("fits", "parquet", "hdf5", "ecsv")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 7)


def with_columns(**columns):
    table = CLEAN.copy()
    table.update(columns)
    return table


def write_fits(*hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("a.fits", overwrite=True)


def assert_clean(path, table=None, rows=slice(None)):
    found = mean_shear(read_catalog(path, table))
    assert found.n == len(CLEAN[rows])
    np.testing.assert_allclose(found.g, mean_shear(CLEAN[rows]).g, atol=1e-6)


def assert_exports_the_sky(path):
    main(["export", str(path), "-o", "sky.fits"])
    found = Table.read("sky.fits")
    np.testing.assert_allclose([found["ra"], found["dec"]], [RA, DEC], atol=1e-6)


def ldac(*tables):
    cards = Table({"Field Header Card": [["SIMPLE  = T", "END"]]})
    pairs = [((cards, "LDAC_IMHEAD"), (table, "LDAC_OBJECTS")) for table in tables]
    write_fits(*(fits.BinTableHDU(table, name=name) for pair in pairs for table, name in pair))


def test_ldac_has_one_catalogue_or_one_for_each_chip(tmp_path):
    table = with_columns(XWIN_IMAGE=RA, YWIN_IMAGE=RA, ALPHAWIN_J2000=RA, DELTAWIN_J2000=DEC)
    ldac(table)
    (tmp_path / "a.cat.gz").write_bytes(gzip.compress((tmp_path / "a.fits").read_bytes()))
    assert_clean("a.cat.gz")
    assert find_positions(open_catalog(tmp_path / "a.fits")).pixels.origin == 1
    ldac(table[:0], table[:10], table[10:])
    assert_clean("a.fits")
    assert_clean("a.fits", "4", slice(10))
    assert_exports_the_sky("a.fits")
    with pytest.warns(InputWarning, match="XWIN_IMAGE and YWIN_IMAGE lie on several extensions"):
        assert find_positions(open_catalog(tmp_path / "a.fits")).pixels is None
    ldac(table, CLEAN)
    with pytest.raises(ValueError, match="differ in their columns"):
        read_catalog("a.fits")


def test_an_afw_table_has_packed_flags_angles_and_an_archive():
    bits = np.stack([np.ones(30, bool), np.arange(30) >= 25], 1)
    table = with_columns(coord_ra=np.radians(RA), coord_dec=np.radians(DEC))
    hdu = fits.BinTableHDU.from_columns(
        fits.ColDefs([fits.Column("flags", "2X", array=bits)]) + fits.BinTableHDU(table).columns
    )
    hdu.header.update(FLAGCOL=1, TFLAG1="detect_isPrimary", TFLAG2="shape_flag")
    hdu.header.update(TCCLS8="Angle", TCCLS9="Angle")
    write_fits(hdu, fits.BinTableHDU(CLEAN[:2], fits.Header({"EXTTYPE": "ARCHIVE_INDEX"})))
    assert_clean("a.fits")
    assert_exports_the_sky("a.fits")
    found = read_catalog("a.fits")
    assert found["coord_ra"].unit == "rad" and "FLAGCOL" not in found.meta
    assert mean_shear(found, columns={"flags": "shape_flag"}).n == 25


def test_sextractors_text(tmp_path):
    table = with_columns(ALPHA_J2000=RA, DELTA_J2000=DEC)
    lines = [f"# {i:3} {name:20} A column" for i, name in enumerate(table.colnames, 1)]
    lines[-2:] = [f"{line}     [deg]" for line in lines[-2:]]
    lines += ["".join(f"{cell:15.8f}" for cell in row) for row in table]
    (tmp_path / "a.cat").write_text("\r\n".join(lines))
    assert_clean("a.cat")
    assert_exports_the_sky("a.cat")


@pytest.mark.parametrize(
    "kind",
    ["votable", "ascii.ipac", "ascii.mrt", "ascii.fixed_width", "ascii.fixed_width_two_line"],
)
def test_other_text_of_the_field(kind):
    table = with_columns(ra=RA, dec=DEC, name=[f"G{i}" for i in range(30)])
    table.write("a.txt", format=kind)
    assert_clean("a.txt")
    for suffix in OUTPUTS:
        write_catalog(Path(f"b.{suffix}"), open_catalog(Path("a.txt")).chunks())
        assert_exports_the_sky(f"b.{suffix}")


@pytest.mark.parametrize("suffix", ["fits", "ecsv"])
def test_a_skycoord_is_a_position(suffix):
    with_columns(place=SkyCoord(RA, DEC, unit="deg").galactic).write(f"a.{suffix}")
    assert_exports_the_sky(f"a.{suffix}")


@pytest.mark.parametrize("suffix", OUTPUTS)
def test_odd_cards_and_units_are_written_in_every_format(suffix):
    hdu = fits.BinTableHDU(with_columns(ra=RA / 15, dec=np.radians(DEC)))
    hdu.columns["ra"].unit, hdu.columns["dec"].unit = "hourangle", "Radians"
    hdu.header.extend([("SEEING", None), ("SEEING", 0.8), ("AIRMASS", None), ("GAIN", 1 + 2j)])
    hdu.header.add_blank("a heading")
    write_fits(hdu)
    write_catalog(Path(f"b.{suffix}"), open_catalog(Path("a.fits")).chunks())
    write_catalog(Path("c.fits"), open_catalog(Path(f"b.{suffix}")).chunks())
    assert read_catalog(f"b.{suffix}").meta["AIRMASS"] is None
    assert_exports_the_sky("c.fits")


def test_tnull_is_the_stored_integer():
    stored = np.round((CLEAN["e1"].data - 0.5) / 1e-8).astype(np.int32)
    stored[-1] = -7
    hdu = fits.BinTableHDU(with_columns(e1=stored, flags=np.full(30, -(2**15), np.int16)))
    hdu.data["flags"][-2] = -1
    write_fits(hdu)
    cards = {"TSCAL1": 1e-8, "TZERO1": 0.5, "TNULL1": -7, "TZERO7": 2**15, "TNULL7": -1}
    for key, value in cards.items():
        fits.setval("a.fits", key, value=value, ext=1)
    assert_clean("a.fits", rows=slice(28))
    assert read_catalog("a.fits")["flags"].mask.tolist() == [i == 28 for i in range(30)]
    for suffix in OUTPUTS:
        write_catalog(Path(f"b.{suffix}"), open_catalog(Path("a.fits")).chunks())
        assert_clean(f"b.{suffix}", rows=slice(28))


def test_tnull_of_an_ascii_table_is_text(tmp_path):
    columns = [fits.Column(name, "D20.12", array=CLEAN[name]) for name in COLUMNS]
    columns.append(fits.Column("flags", "I5", null="*", array=[0] * 29 + [77777]))
    write_fits(fits.TableHDU.from_columns(columns))
    path = tmp_path / "a.fits"
    head, _, tail = path.read_bytes().rpartition(b"77777")
    path.write_bytes(head + b"*    " + tail)
    assert_clean("a.fits", rows=slice(29))


def test_dimensions_bits_heaps_and_a_column_with_no_name():
    bits = np.arange(90).reshape(30, 3) == 89
    columns = [fits.Column(name, "1D", dim="(1)", array=CLEAN[name][:, None]) for name in COLUMNS]
    columns += [fits.Column("flags", "3X", array=bits), fits.Column("spare", "J", array=RA)]
    write_fits(fits.BinTableHDU.from_columns(columns))
    fits.delval("a.fits", "TTYPE8", ext=1)
    assert_clean("a.fits", rows=slice(29))
    visits = fits.Column("visits", "PJ()", array=[np.arange(i % 3) for i in range(30)])
    write_fits(fits.BinTableHDU.from_columns([*columns, visits]))
    write_catalog(Path("b.parquet"), open_catalog(Path("a.fits")).chunks())
    assert pq.read_table("b.parquet")["visits"].to_pylist()[:3] == [[], [0], [0, 1]]


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [("TTYPE2", "e1", "two columns named e1"), ("ZTABLE", True, "funpack")],
)
def test_a_fits_table_that_cannot_be_read_is_named(key, value, message, tmp_path):
    CLEAN.write("a.fits")
    content = (tmp_path / "a.fits").read_bytes()
    at = content.index(b"TTYPE2")
    card = fits.Card(key, value).image.encode()
    (tmp_path / "a.fits").write_bytes(content[:at] + card + content[at + 80 :])
    with pytest.raises(ValueError, match=message):
        read_catalog("a.fits")


@pytest.mark.parametrize("layout", ["compound", "group", "columns"])
def test_hdf5_links_are_followed(layout, tmp_path, monkeypatch):
    table = with_columns(ra=np.radians(RA), dec=np.radians(DEC))
    table["ra"].unit = table["dec"].unit = "rad"
    if layout == "compound":
        table.write("data.h5", path="real", serialize_meta=True)
    else:
        with h5py.File("data.h5", "w") as file:
            for name in table.colnames:
                file[f"real/{name}"] = table[name]
            file["real/ra"].attrs["units"] = file["real/dec"].attrs["unit"] = np.bytes_("rad")
    with h5py.File("a.h5", "w") as file:
        targets = [f"/{name}" for name in table.colnames] if layout == "columns" else [""]
        for target in targets:
            file[f"catalog/shear{target}"] = h5py.ExternalLink("data.h5", f"/real{target}")
        file["latest"], file["catalog/up"] = h5py.SoftLink("/catalog/shear"), h5py.SoftLink("/")
        file["itself"] = h5py.SoftLink("/itself")
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    assert_exports_the_sky("../a.h5")
    assert_clean("../a.h5", "latest")
    assert read_catalog("../a.h5", "latest")["ra"].unit == "rad"
    (tmp_path / "data.h5").unlink()
    with pytest.raises(ValueError, match="link to /real.* in data.h5, which is missing"):
        read_catalog("../a.h5")


def test_hdf5_columns_whose_data_are_gone_are_not_passed_over():
    with h5py.File("a.h5", "w") as file:
        file.update({name: CLEAN[name] for name in COLUMNS})
        file["flags"] = h5py.ExternalLink("flags.h5", "/flags")
    with pytest.raises(ValueError, match="/flags in a.h5 is a link"):
        read_catalog("a.h5")
    with h5py.File("a.h5", "a") as file:
        del file["flags"]
        layout = h5py.VirtualLayout((30,), int)
        layout[:] = h5py.VirtualSource("flags.h5", "flags", (30,))
        file.create_virtual_dataset("flags", layout)
    with pytest.raises(ValueError, match="takes its rows from flags.h5"):
        read_catalog("a.h5")
    with h5py.File("flags.h5", "w") as file:
        file["flags"] = (np.arange(30) >= 20).astype(int)
    assert_clean("a.h5", rows=slice(20))


@pytest.mark.parametrize("suffix", OUTPUTS)
def test_odd_hdf5_attributes_are_written_in_every_format(suffix):
    with h5py.File("a.h5", "w") as file:
        file.update({name: CLEAN[name] for name in COLUMNS})
        file.attrs.update(
            empty=h5py.Empty("f"), bands=np.array([b"g", b"r"]), source=file["e1"].ref
        )
        file.attrs.update(observer="Zoë", limits=[np.nan, 1], NAXIS2=3, END="now", grid=np.eye(2))
        file.attrs["record"] = np.array((1, b"x"), [("n", int), ("s", "S1")])
    write_catalog(Path(f"b.{suffix}"), open_catalog(Path("a.h5")).chunks())
    assert_clean(f"b.{suffix}")
    assert ["g", "r"] in read_catalog(f"b.{suffix}").meta.values()


def test_parquet_fields_have_units_and_may_share_a_name():
    table = with_columns(ra=np.radians(RA), dec=np.radians(DEC))
    units = {"ra": {"unit": "rad"}, "dec": {"unit": "rad"}}
    fields = [pa.field(name, pa.float64(), metadata=units.get(name)) for name in table.colnames]
    arrow = pa.table([column.data for column in table.itercols()], pa.schema(fields))
    pq.write_table(arrow, "a.parquet")
    assert_exports_the_sky("a.parquet")
    pq.write_table(arrow.rename_columns([*COLUMNS, "e1", "dec"]), "a.parquet")
    with pytest.raises(ValueError, match="two columns named e1"):
        read_catalog("a.parquet")


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("cell", [(), (3,)])
def test_a_null_logical_is_neither_true_nor_false(cell, packed, tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 8)
    table, path = CLEAN.copy(), tmp_path / "a.fits"
    table["flags"], table["star"] = np.zeros((30, *cell), bool), True
    table.write(path)
    with fits.open(path) as hdus:
        end = hdus[1].fileinfo()["datLoc"] + 21 * hdus[1].header["NAXIS1"]
    content = bytearray(path.read_bytes())
    content[end - 2] = 0  # the last of row 20's flags
    path.write_bytes(gzip.compress(content) if packed else content)
    for suffix in ("fits", "hdf5", "parquet")[: 2 if cell else 3]:
        write_catalog(tmp_path / f"b.{suffix}", open_catalog(path).chunks())
        found = read_catalog(tmp_path / f"b.{suffix}")
        assert np.nonzero(found["flags"].mask)[0].tolist() == [20] and found["star"].dtype == bool
    assert mean_shear(read_catalog(path)).n_flagged == 1
