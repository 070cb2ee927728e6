import gzip

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

from shearscore.simulate.catalogs import read_catsim, read_cosmos


def cosmos_table():
    """A Sersic galaxy, a disc with a bulge, then one too faint, one too large and a failed fit."""
    sersic, bulge = np.zeros((5, 8)), np.zeros((5, 16))
    sersic[:, [2, 3, 7]] = 7.0, 0.6, 0.3
    bulge[:, [3, 7, 11, 15]] = 0.4, 0.1, 0.8, 0.9
    hlr = np.tile([0.5, 0.2, 0.7], (5, 1))
    hlr[3] = 4
    columns = {
        "mag_auto": [22.0, 23, 25, 22, 22],
        "sersicfit": sersic,
        "bulgefit": bulge,
        "hlr": hlr,
    }
    columns |= {"use_bulgefit": [0, 1, 0, 0, 0], "viable_sersic": [1, 1, 1, 1, 0]}
    return Table(columns | {"flux": np.tile([9.0, 1, 3, 0], (5, 1))})


def catsim_table():
    """A disc with a bulge and an AGN, then a disc alone."""
    rows = {
        **{"i_ab": [22, 23], "fluxnorm_disk": [5e-17, 1e-17], "fluxnorm_bulge": [3e-17, 0]},
        **{"fluxnorm_agn": [2e-17, 0], "a_d": [0.8, 0.4], "b_d": [0.2, 0.4], "pa_disk": [90, 0]},
        **{"a_b": [0.3, 0], "b_b": [0.3, 0], "pa_bulge": [45, 0]},
    }
    return Table(rows)


def written(table, folder):
    table.write(folder / "catalog.fits")
    return folder / "catalog.fits"


@pytest.mark.parametrize("form", ["plain", "upper case", "gzip"])
def test_cosmos_columns(tmp_path, form):
    table = cosmos_table()
    if form == "upper case":
        table.rename_columns(table.colnames, [name.upper() for name in table.colnames])
    path = written(table, tmp_path)
    if form == "gzip":
        path.with_suffix(".fits.gz").write_bytes(gzip.compress(path.read_bytes()))
        path = path.with_suffix(".fits.gz")
    found = read_cosmos(path, 24.5)
    assert found.magnitude.tolist() == [22, 23]
    assert found.share.tolist() == [[1, 0], [0.75, 0.25]]
    assert (found.radius[0, 0], found.sersic_index[0, 0], found.axis_ratio[0, 0]) == (0.5, 6.2, 0.6)
    assert found.radius[1].tolist() == [0.7, 0.2] and found.sersic_index[1].tolist() == [1, 4]
    assert found.axis_ratio[1].tolist() == [0.4, 0.8] and found.angle[1].tolist() == [0.1, 0.9]


def test_catsim_columns(tmp_path):
    found = read_catsim(written(catsim_table(), tmp_path), 24.5)
    np.testing.assert_allclose(found.share, [[0.5, 0.3], [1, 0]])
    np.testing.assert_allclose(found.radius[0], [0.4, 0.3])
    np.testing.assert_allclose(found.axis_ratio[0], [0.25, 1])
    np.testing.assert_allclose(found.angle[0], [np.pi / 2, np.pi / 4])
    np.testing.assert_allclose(found.half_light_radius, [0.29, 0.4])


@pytest.mark.parametrize(
    "changes",
    [
        {"i_ab": [-99, 23]},
        {"i_ab": MaskedColumn([22.0, 23], mask=[1, 0])},
        {"fluxnorm_bulge": [-1e-17, 0]},
        {"a_d": [np.nan, 0.4]},
        {"a_b": [-1, 0], "b_b": [-1, 0]},
    ],
)
def test_rows_with_missing_values_are_left_out(tmp_path, changes):
    table = catsim_table()
    table.update(changes)
    assert read_catsim(written(table, tmp_path), 24.5).magnitude.tolist() == [23]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "does not exist"),
        (lambda path: path.write_text("mag_auto\n22"), "not a FITS table"),
        (lambda path: path.write_bytes(b""), "not a FITS table"),
        (lambda path: path.write_bytes(path.read_bytes()[:6000]), "cut short"),
        (lambda path: catsim_table().write(path, overwrite=True), "lacks the columns mag_auto"),
        (lambda path: cosmos_table()[2:].write(path, overwrite=True), "no usable galaxy"),
        (
            lambda path: Table({**cosmos_table().columns, "hlr": [1] * 5}).write(
                path, overwrite=True
            ),
            "column hlr",
        ),
    ],
)
def test_a_bad_file_is_named(tmp_path, damage, message):
    path = written(cosmos_table(), tmp_path)
    damage(path)
    with pytest.raises(ValueError, match=message) as error:
        read_cosmos(path, 24.5)
    assert str(path) in str(error.value)


def test_the_cosmos_sample_has_its_known_size(cosmos_path):
    assert len(read_cosmos(cosmos_path, 24.5)) == 37_067


def test_every_bright_row_of_the_catsim_sample_is_kept(catsim_path):
    assert len(read_catsim(catsim_path, 26)) == (Table.read(catsim_path)["i_ab"] < 26).sum()
