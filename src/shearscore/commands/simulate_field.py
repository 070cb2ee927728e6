"""``shearscore simulate --field``."""

import math
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from shearscore.commands.arguments.simulations import FIELD_SIDE
from shearscore.commands.simulate_exposures import PlannedExposure, frames_of, scene_grid
from shearscore.errors import InputError, check_range
from shearscore.files import atomic, check_output
from shearscore.io.tables.files import read_catalog
from shearscore.progress import progress_bar
from shearscore.simulate.fields.bands import Band
from shearscore.simulate.fields.halo import Halo
from shearscore.simulate.fields.observe import Effects
from shearscore.simulate.fields.rendering import Rendering
from shearscore.simulate.fields.scene import USUAL_SHEAR, Scene, field_scene
from shearscore.simulate.fields.shear_field import ShearField
from shearscore.simulate.fields.sources import reference_galaxies
from shearscore.simulate.fields.storage import write_field, write_psf
from shearscore.simulate.survey import PSF


def run(given: Namespace) -> None:
    shape = _rows_and_columns("--size", given.size or [FIELD_SIDE])
    frames, halo = frames_of(given, shape), _halo(given)
    by_frame = [_bands(given, each) for each in frames]
    effects = Effects(
        **_set(
            depth_ratio=given.depth_ratio,
            correlation=given.noise_correlation,
            photon_noise=given.photon_noise,
            bad_columns=given.bad_columns,
            cosmic_rays=given.cosmic_rays,
            hot_pixels=given.hot_pixels,
            trails=given.trails,
            defect_height=given.defect_height,
            bleeds=given.bleeds,
            wild_variance=given.wild_variance,
            sky=given.sky,
            diffuse_light=given.diffuse_light,
        ),
        masked=not given.no_mask,
    )
    images, psfs = (_names(path, by_frame) for path in (given.output, given.psf))
    for image, psf in zip(images, psfs, strict=True):
        check_output(image, *psfs, given.cosmos, given.power_spectrum)
        check_output(psf, given.cosmos, given.power_spectrum)
    shears = given.power_spectrum and ShearField.of(read_catalog(given.power_spectrum), given.seed)
    scene = _scene(given, *scene_grid(frames, shape))

    (ny, nx), fast = shape, bool(given.fast)
    renderings = [
        Rendering(
            scene, given.g1, given.g2, band, halo, fast, pointing=frame.pointing, shear_field=shears
        )
        for frame, bands in zip(frames, by_frame, strict=True)
        for band in bands
    ]
    with ExitStack() as unfinished:  # so that the files appear together, once all are whole
        for rendering, psf in zip(renderings, psfs, strict=True):
            write_psf(unfinished.enter_context(atomic(psf)), rendering)
        with progress_bar("simulate", ny * len(images), 0, "rows", not given.quiet) as bar:
            for rendering, image in zip(renderings, images, strict=True):
                write_field(unfinished.enter_context(atomic(image)), rendering, effects, bar.update)
    lensing = f"g = ({given.g1:g}, {given.g2:g})" + (" and a halo" if halo else "")
    lensing += " and a shear field" if shears else ""
    for rendering, image, psf in zip(renderings, images, psfs, strict=True):
        sources = rendering.truth["inside"].sum()
        print(f"wrote {nx} x {ny} pixels with {sources} sources and {lensing} to {image}")
        print(f"wrote their PSF to {psf}")


def _scene(given: Namespace, shape: tuple[int, int], pixel_scale: float) -> Scene:
    return field_scene(
        reference_galaxies(given.cosmos, np.random.default_rng(given.seed)),
        shape,
        given.seed,
        pixel_scale=pixel_scale,
        max_shear=max(USUAL_SHEAR, math.hypot(given.g1, given.g2)),
        **_set(
            magnitudes=given.magnitudes,
            stars=given.stars,
            clustered=given.clustered,
            binaries=given.binaries,
        ),
    )


def _bands(given: Namespace, frame: PlannedExposure) -> list[Band]:
    names = given.bands or ["i"]
    if len(set(names)) < len(names):
        raise InputError(f"--bands {' '.join(names)} repeats a band; give each once")
    if given.psf_cells and given.psf_variation is None:
        raise InputError("--psf-cells is given, and the PSF does not vary; add --psf-variation 0.1")
    check_range("--noise-sigma", given.noise_sigma, 0)
    g1, g2 = given.psf_ellipticity or (0.0, 0.0)
    psf = PSF(fwhm=frame.fwhm, g1=g1, g2=g2)
    if given.diffraction:
        obscuration, jitter = given.diffraction
        psf = replace(psf, profile="airy", obscuration=obscuration, jitter=jitter)
    cells = given.psf_cells and _rows_and_columns("--psf-cells", given.psf_cells)
    varying = _set(
        psf_variation=given.psf_variation,
        psf_cells=cells,
        brighter_fatter=given.brighter_fatter,
        psf_colour_slope=given.psf_colour_slope,
    )
    return [replace(Band.lsst(name, psf, frame.noise_sigma), **varying) for name in names]


def _halo(given: Namespace) -> Halo | None:
    settings = _set(
        concentration=given.halo_concentration,
        redshift=given.halo_redshift,
        source_redshift=given.source_redshift,
    )
    if given.halo_mass is not None:
        return Halo(given.halo_mass, **settings)
    if settings:
        raise InputError("a halo is described, and it has no mass; add --halo-mass, such as 5e14")
    return None


def _names(path: Path, by_frame: list[list[Band]]) -> list[Path]:
    """For each band of each exposure. The numbers have one width, so that the names sort."""
    names, digits = [], len(str(len(by_frame)))
    for number, bands in enumerate(by_frame, 1):
        ending = f"-{number:0{digits}}" if len(by_frame) > 1 else ""
        stems = [f"{path.stem}-{each.name}" for each in bands] if len(bands) > 1 else [path.stem]
        names += [path.with_stem(stem + ending) for stem in stems]
    return names


def _rows_and_columns(flag: str, numbers: list[int]) -> tuple[int, int]:
    if len(numbers) > 2:
        raise InputError(f"{flag} has {len(numbers)} numbers; give one, or NX NY")
    return numbers[-1], numbers[0]


def _set(**settings: Any) -> dict[str, Any]:
    """Those that were given, so that the library's defaults hold for the rest."""
    return {name: value for name, value in settings.items() if value is not None}
