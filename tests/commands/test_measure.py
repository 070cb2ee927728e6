import json
import signal
from pathlib import Path

import galsim
import h5py
import numpy as np
import pytest
import torch
from astropy.io import fits
from astropy.table import Table
from support import GALAXY, draw, kill_when, values

import shearscore
from shearscore.catalog import chunks as catalog_module
from shearscore.cli import main
from shearscore.estimators.storage import SHIPPED
from shearscore.measure import devices
from shearscore.measure.stamps import catalog as stamp_catalog

IMAGES = np.stack([draw(GALAXY.rotate(25 * i * galsim.degrees)) for i in range(7)])
IMAGES = np.round(64 * (IMAGES + np.random.default_rng(0).normal(0, 0.6, IMAGES.shape))) / 64
IMAGES = IMAGES.astype(np.float32)
HEADER = fits.Header({"PIXSCALE": 0.2, "MAGZERO": 30.0, "NOISE": 0.6})
FLAGS = ("--pixel-scale=0.2", "--noise-sigma=0.6", "--zero-point=30")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("stamps.fits", IMAGES, HEADER)
    fits.writeto("psf.fits", draw())


def measure(stamps="stamps.fits", *more, psf="psf.fits", output="out.fits"):
    main(["measure", stamps, "--psf", psf, "-o", output, "--quiet", *more])
    return shearscore.read_catalog(output)


def expected(images=IMAGES, **changes):
    arguments = {"pixel_scale": 0.2, "noise_sigma": 0.6} | changes
    return values(shearscore.load("lsst-i").measure(images, draw(), **arguments))


def write(name, *hdus, header=None):
    fits.HDUList([fits.PrimaryHDU(header=header), *hdus]).writeto(name)
    return name


def scaled():
    hdu = fits.ImageHDU(IMAGES.copy(), HEADER)
    hdu.scale("int16", bscale=1 / 64, bzero=8)
    return write("x.fits", hdu)


def compressed(data):
    return fits.CompImageHDU(data, HEADER, compression_type="GZIP_1", quantize_level=0)


def hdf5():
    with h5py.File("x.h5", "w") as file:
        file.attrs["pixel_scale"] = 0.2
        file["run/zero_point"], file["run/psf"], file["run/variance"] = 30, draw(), IMAGES**2
        file.create_dataset("run/images", data=IMAGES, compression="gzip").attrs["noise_sigma"] = (
            0.6
        )
    return "x.h5"


def by_galsim():
    images = [galsim.Image(each, scale=0.2) for each in IMAGES]
    for image in images:
        image.header = galsim.FitsHeader({"SKYSIGMA": 0.6, "ZP": "30"})
    galsim.fits.writeMulti(images, "x.fits")
    return "x.fits"


WRITERS = {
    "extensions": lambda: write("x.fits", *map(fits.ImageHDU, IMAGES), header=HEADER),
    "extensions with variances": lambda: write(
        "x.fits",
        *(
            fits.ImageHDU(data, HEADER, name)
            for each in IMAGES
            for name, data in (("SCI", each), ("VAR", each**2))
        ),
    ),
    "compressed cube": lambda: write("x.fits.fz", compressed(IMAGES)),
    "compressed extensions": lambda: write("x.fits", *map(compressed, IMAGES)),
    "gzip": lambda: write("x.fits.gz", fits.ImageHDU(IMAGES, HEADER)),
    "scaled integers": scaled,
    "chosen by name": lambda: (
        write("x.fits", fits.ImageHDU(-IMAGES, name="A"), fits.ImageHDU(IMAGES, HEADER, "B"))
        + "[b]"
    ),
    "galsim": by_galsim,
    "hdf5": hdf5,
    "npz": lambda: (
        np.savez_compressed("x.npz", stamps=IMAGES, psf=draw(), **dict(HEADER)) or "x.npz"
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_what_python_does(kind, monkeypatch, capsys):
    monkeypatch.setattr(devices, "CPU_BATCH_PIXELS", 3 * 64**2)
    name = WRITERS[kind]()
    catalog = measure(name, psf=name if kind in ("hdf5", "npz") else "psf.fits")
    np.testing.assert_array_equal(values(catalog), expected())
    assert "from the header: pixel scale 0.2" in capsys.readouterr().err


def test_flags_outrank_the_header_and_the_catalogue_records_all():
    np.save("psfs.npy", np.asfortranarray([draw()] * 7))
    catalog = measure(
        "stamps.fits", "--noise-sigma=0.5", "--zero-point=30.5", "--seed=3", psf="psfs.npy"
    )
    np.testing.assert_allclose(
        values(catalog), expected(noise_sigma=0.5, zero_point=30.5, seed=3), atol=3e-4
    )
    meta = {key.lower(): value for key, value in catalog.meta.items()}
    recorded = {"estimator": "lsst-i", "noise_sigma": 0.5, "zero_point": 30.5, "seed": 3}
    assert meta.items() >= (recorded | {"frame": "pixels", "shearscore_format": 1}).items()
    assert meta["sha256"] == shearscore.load("lsst-i").origin["sha256"]


@pytest.mark.parametrize(
    "cards", [{"BUNIT": "nJy"}, {"FLUXMAG0": 10 ** (31.4 / 2.5)}, {"MAGZP": 31.4}]
)
def test_ways_to_state_a_zero_point(cards):
    gain = 10 ** (1.4 / 2.5)
    fits.writeto(
        "x.fits", IMAGES * gain, fits.Header({"PIXSCALE": 0.2, "NOISE": 0.6 * gain} | cards)
    )
    np.testing.assert_allclose(values(measure("x.fits")), expected(), atol=3e-4)


def test_each_extension_may_have_its_own_zero_point():
    headers = [
        fits.Header({"MAGZERO": 30 + 2.5 * (i % 2), "NOISE": 0.6 * 10 ** (i % 2)}) for i in range(7)
    ]
    hdus = [fits.ImageHDU(IMAGES[i] * 10 ** (i % 2), headers[i]) for i in range(7)]
    np.testing.assert_allclose(
        values(measure(write("x.fits", *hdus, header=HEADER))), expected(), atol=3e-4
    )


def test_nothing_is_guessed_silently(capsys):
    np.save("x.npy", IMAGES)
    with pytest.raises(SystemExit, match="states no pixel scale.*--pixel-scale"):
        measure("x.npy")
    measure("x.npy", "--pixel-scale=0.2")
    notes = capsys.readouterr().err
    assert (
        "no zero point, so 30 is assumed" in notes and "estimated from each stamp's edge" in notes
    )


def test_bad_stamps_are_counted_and_spare_the_others(capsys):
    images, mask = IMAGES.copy(), np.zeros(IMAGES.shape, np.uint8)
    images[1], images[2, 3, 3], mask[4, 60, 9] = 0, np.nan, 4
    name = write("x.fits", fits.ImageHDU(images, HEADER, "IMAGE"), fits.ImageHDU(mask, name="MASK"))
    assert list(measure(name, "--mask=none")["flags"]) == [0, 2, 1, 0, 0, 0, 0]
    assert list(measure(name, "--mask", name)["flags"]) == [0, 2, 1, 0, 1, 0, 0]
    catalog = measure(name)
    assert list(catalog["flags"]) == [0, 2, 1, 0, 1, 0, 0]
    np.testing.assert_array_equal(values(catalog)[[0, 3, 5, 6]], expected()[[0, 3, 5, 6]])
    printed = capsys.readouterr().out
    assert "4 measured, 3 flagged" in printed and "2 with flag 1, BAD_PIXEL" in printed


def test_a_noise_image_outranks_the_header():
    np.save("noise.npy", noise := np.random.default_rng(1).normal(0, 0.5, (300, 300)))
    found = measure("stamps.fits", "--noise-image=noise.npy")
    np.testing.assert_array_equal(values(found), expected(noise_sigma=None, noise_image=noise))


@pytest.mark.parametrize(("suffix", "total"), [("fits", 3), ("ecsv", 2), ("parquet", 9), ("h5", 2)])
def test_joined_shards_equal_one_run(suffix, total, monkeypatch):
    monkeypatch.setattr(devices, "CPU_BATCH_PIXELS", 3 * 64**2)
    for module in (stamp_catalog, catalog_module):
        monkeypatch.setattr(module, "CHUNK_ROWS", 2)
    Table({"id": ["a" * i for i in range(1, 8)], "FLUX": range(7)}).write("ids.fits")
    table = ("--positions=ids.fits",) * (suffix != "fits")
    whole = measure("stamps.fits", *table)
    names = [f"{i}.{suffix}" for i in range(total)]
    for i, name in enumerate(names):
        measure("stamps.fits", *table, f"--shard={i}/{total}", output=name)
    main(["join", *reversed(names), "-o", "joined.fits"])
    joined = shearscore.read_catalog("joined.fits")
    assert joined.colnames == whole.colnames and (joined == whole).all()
    assert dict(joined.meta) == dict(whole.meta)
    assert not table or list(joined["FLUX_input"]) == list(range(7))


def test_shards_that_are_not_one_whole_run_are_refused():
    for name, *options in (("a", "--shard=0/2"), ("b", "--shard=1/2", "--seed=1"), ("c",)):
        measure("stamps.fits", *options, output=f"{name}.fits")
    Path("d.fits").write_bytes(Path("a.fits").read_bytes())
    for names, message in {
        "a": "--shard 1/2",
        "ab": "seed 1",
        "ac": "not a shard",
        "ad": "both shard 0",
    }.items():
        with pytest.raises(SystemExit, match=message):
            main(["join", *(f"{name}.fits" for name in names), "-o", "joined.fits"])
    assert not Path("joined.fits").exists()


@pytest.mark.parametrize("kind", [*WRITERS, "npy"])
def test_a_truncated_file_is_one_line(kind):
    name = WRITERS.get(kind, lambda: np.save("x.npy", IMAGES) or "x.npy")()
    path = Path(name.partition("[")[0])
    path.write_bytes(path.read_bytes()[: int(0.9 * path.stat().st_size)])
    with pytest.raises(SystemExit, match=r"^error: x\.[^\n]*(cut short|whole)[^\n]*$"):
        measure(name, *FLAGS)
    assert not Path("out.fits").exists()


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("stamps.fits --psf three.npy", "7 stamps and 3 PSFs"),
        ("stamps.fits --psf stamps.fits", "same images"),
        ("stamps.fits --psf coarse.fits", "5 of the image's pixels apart"),
        ("stamps.fits --psf missing.fits", "cannot read missing.fits"),
        ("stamps.fits[sci]", "none is called 'sci'"),
        ("uneven.fits", r"extension 2, \(48, 64\)"),
        ("huge.fits", "1024 pixels on a side"),
        ("ids.csv", "not FITS, HDF5"),
        ("objects.npy", "cannot be read"),
        ("two.npz", r"choose one, as in 'two.npz\[a\]'"),
        ("stamps.fits --positions ids.csv", "7 stamps and the positions have 2 rows"),
        ("stamps.fits --mask three.npy", "mask has shape"),
        ("stamps.fits --stamp-size 32", "add --positions"),
        ("stamps.fits --frame sky", "no WCS"),
        ("stamps.fits --estimator newer.pt", "format 99.*upgrade"),
        ("stamps.fits --estimator psf.fits", "not a shearscore estimator"),
        ("stamps.fits --estimator trap.pt", "not a shearscore estimator"),
        ("stamps.fits -o psf.fits", "would overwrite"),
        ("stamps.fits -o out.csv --shard 0/2", "CSV cannot record"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(arguments, message):
    np.save("three.npy", [draw()] * 3)
    np.save("objects.npy", np.array([Trap()]))
    np.savez("two.npz", a=IMAGES, b=IMAGES)
    fits.writeto("coarse.fits", draw(), fits.Header({"PIXSCALE": 1.0}))
    fits.writeto("huge.fits", np.zeros((1100, 8), np.uint8), HEADER)
    write("uneven.fits", fits.ImageHDU(IMAGES[0]), fits.ImageHDU(IMAGES[0, :48]))
    Path("ids.csv").write_text("id,x\n1,1\n2,2\n")
    torch.save(torch.load(SHIPPED["lsst-i"]) | {"format": 99}, "newer.pt")
    torch.save(Trap(), "trap.pt")
    before = set(Path().iterdir())
    with pytest.raises(SystemExit, match=rf"^error: [^\n]*{message}[^\n]*$"):
        main(["measure", "--psf=psf.fits", "-o", "out.fits", *arguments.split()])
    assert set(Path().iterdir()) == before


@pytest.mark.slow
@pytest.mark.parametrize("sig", [signal.SIGTERM, signal.SIGKILL])
def test_a_killed_run_leaves_no_catalogue(sig):
    np.lib.format.open_memmap("long.npy", "w+", np.uint8, (10**5, 64, 64))
    Path("run.py").write_text(
        "from shearscore import cli\nfrom shearscore.measure.stamps import catalog\n"
        "catalog.CHUNK_ROWS = 8\ncli.main()"
    )
    arguments = ("measure", "long.npy", "--psf=psf.fits", "-o", "out.fits", *FLAGS)
    assert kill_when(
        lambda: any(Path().glob(".out*")), Path("run.py").resolve(), *arguments, sig=sig
    )
    assert not Path("out.fits").exists()
    for left in Path().glob(".out*"):
        assert sig == signal.SIGKILL and not left.read_bytes().startswith(b"SIMPLE")


def test_simulated_stamps_give_their_shear_back(capsys):
    options = ("-n", "301", "--g1=-0.02", "--g2=0.03", "--noise-sigma=0", "--psf-fwhm=0.7")
    main(["simulate", "-o", "sim.fits", "--psf", "sim-psf.fits", *options])
    catalog = measure("sim.fits", "--estimator=fpfs", psf="sim-psf.fits")[:300]
    np.testing.assert_allclose(shearscore.mean_shear(catalog).g, [-0.02, 0.03], atol=3e-4)
    capsys.readouterr()
    main(["shear", "out.fits", "--json", "--min-snr=10"])
    assert json.loads(capsys.readouterr().out)["n"] == 301
