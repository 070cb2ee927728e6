"""The estimator that users call."""

from collections.abc import Sequence
from typing import Any

from astropy.table import Table

from shearscore.conventions import ZERO_POINT
from shearscore.errors import InputError
from shearscore.estimators.model import Model
from shearscore.images.stamps import StampArrays
from shearscore.measure.fields.colour_choice import ColourRequest
from shearscore.measure.fields.detection import Detection
from shearscore.measure.stamps.catalog import StampCatalog
from shearscore.measure.stamps.cutouts import cut_stamps
from shearscore.measure.stamps.measurement import Measurement
from shearscore.noise import pixel_noise
from shearscore.observations.observation import Observation


class Estimator(Model):
    """A calibrated shear estimator, from ``shearscore.load``.

    ``detect`` takes whole images, and ``measure`` takes stamps. Both give each galaxy a shape e and
    its response R = de/dg, so that the shear is sum(e) / sum(R).

    Example:
        ```python
        observation = shearscore.read_observation("coadd.fits", psf="psf.fits")
        sources = shearscore.load("lsst-field").detect(observation)
        stamps = shearscore.load("lsst-i").measure(observation, positions=sources["x", "y"])
        ```
    """

    def measure(
        self,
        images: Any,
        psf: Any = None,
        *,
        pixel_scale: float | None = None,
        noise_sigma: Any = None,
        zero_point: float = ZERO_POINT,
        seed: int = 0,
        noise_image: Any = None,
        noise_power: Any = None,
        extrapolate: bool = False,
        positions: Any = None,
        stamp_size: int | None = None,
        frame: str | None = None,
        origin: str | None = None,
    ) -> Table:
        """Measure the shape and the shear response of the galaxy at the centre of each stamp.

        Give stamps with their PSF and units, or an ``Observation`` with ``positions``.

        Args:
            images: Sky-subtracted stamps, (n, ny, nx), indexed [y, x]. Or an ``Observation``,
                which brings its own PSF, pixel scale, noise and zero point.
            psf: The PSF, pixel response included, on the stamps' pixel scale: one image, or one
                per stamp. Its size, flux and centring are free.
            pixel_scale: Arcsec per pixel.
            noise_sigma: The standard deviation of a pixel's noise, in the images' units: one
                number, or one per stamp. 0 means noise-free. Without it, the noise is that of
                ``noise_image`` or ``noise_power``, or else is estimated from each stamp's edge.
            zero_point: The magnitude of a flux of 1 in the images.
            seed: Seeds the noise correction. A row's draw depends on this and the row's number.
            noise_image: For correlated noise, one or more images of it, with no sources.
            noise_power: Or its spectrum, the mean of ``abs(fft2(noise)) ** 2 / noise.size``.
            extrapolate: Measure stamps whose PSF or noise lies outside the trained range.
            positions: Where to cut stamps from an observation: (n, 2) of x and y, counted from 0,
                or a table with those or with ra and dec, whose columns are carried along.
            stamp_size: Of the cut-outs, in pixels. By default 12.8".
            frame: The axes of the shapes, "sky" or "pixels". By default the sky's, given a WCS.
            origin: Whether x and y count from the corner of the "image" or of its "parent".

        Returns:
            One row per stamp, in order, with ``e1``, ``e2``, ``de1_dg1``, ``de1_dg2``,
            ``de2_dg1``, ``de2_dg2`` and ``flags``, and with ``flux``, ``size`` and ``snr`` and
            their responses, which are NaN where the flags are not 0. ``psf_fwhm``, ``psf_e1`` and
            ``psf_e2`` describe the row's PSF, and ``de1_dq1`` to ``de2_dq2`` its response to an
            error in that.
            g1 > 0 stretches along x, and g2 > 0 along x = y.

        Raises:
            ValueError: For a bad argument, and for a PSF or noise that all stamps share and that
                the estimator cannot work with.
        """
        if isinstance(images, Observation):
            _refuse(
                "the Observation has its own; give it there",
                psf=psf,
                pixel_scale=pixel_scale,
                noise_sigma=noise_sigma,
                zero_point=None if zero_point == ZERO_POINT else zero_point,
                noise_image=noise_image,
                noise_power=noise_power,
            )
            stamps = cut_stamps(images, positions, stamp_size, frame, origin)
            return StampCatalog(self, stamps, seed, extrapolate).whole()
        _refuse(
            "that is for cutting up an Observation; drop it, or make one",
            positions=positions,
            stamp_size=stamp_size,
            frame=frame,
            origin=origin,
        )
        if psf is None or pixel_scale is None:
            raise InputError("stamps need a psf and a pixel_scale; give both, or an Observation")
        sigma, correlation = pixel_noise.resolve(noise_sigma, noise_image, noise_power)
        arrays = StampArrays(images, psf, pixel_scale, sigma, zero_point, correlation)
        measurement = Measurement(self, arrays, seed, extrapolate)
        table = measurement.table(range(len(arrays)))
        measurement.check_response()
        return table

    def detect(
        self,
        observation: Observation | Sequence[Observation],
        *,
        seed: int | None = None,
        frame: str | None = None,
        extrapolate: bool = False,
        noise_from_sky: bool = False,
        psf_colour: str | None = None,
        psf_colour_slope: float | Sequence[float] | None = None,
        psf_colour_reference: float | None = None,
        smoothing: float | None = None,
        aperture: float | None = None,
    ) -> Table:
        """Find the sources of a whole image, and measure their shapes and responses.

        The response includes detection and blending, so the shear is the sum of ``e1`` over the sum
        of ``de1_dg1``, on the rows whose ``flags`` are 0.

        Args:
            observation: One image, or several of one field, on any grids. Those that name the
                same ``band`` are its exposures, and any other is a band by itself.
            seed: Of the noise correction, whose draw then depends on this and each pixel's place
                alone. By default it is made from the pixels, so that each image has its own.
            frame: The shapes' axes: "sky", the default where there is a WCS, or "pixels".
            extrapolate: Measure where the PSF or the noise lies outside the trained range.
            noise_from_sky: Estimate the noise's level and correlation, even if they are stated.
            psf_colour: The colour on which the PSF depends, as in "r-i", or "none". By default it
                is corrected for if the stars of two bands plainly show such a dependence.
            psf_colour_slope: The share by which the PSF grows for each magnitude of that colour,
                or that and the change of its g1 and g2. By default it is fitted to the stars.
            psf_colour_reference: With a slope, the colour for which the PSF model holds. By
                default it is the stars' mean.
            smoothing: The width of the Gaussian that replaces the PSF, in arcsec. By default it
                follows the PSF, the pixels and the depth.
            aperture: The sigma of the Gaussian weight of every flux, in arcsec. By default it is
                sqrt(2) times the smoothing, and so may differ between images.

        Returns:
            One row per source, with the columns of ``measure`` and with ``x`` and ``y`` (the first
            image's pixels, from 0), ``ra`` and ``dec`` where there is a WCS, ``mask_fraction``,
            ``id``, ``blend``, the thinning, ``is_star``, the stars' residuals, ``flux_err``, and
            ``flux_BAND`` with its response and ``flux_BAND_err`` for each band that has a name. Its
            ``meta`` holds the bias that the stars imply, and any doubts.

        Raises:
            ValueError: For a bad argument, for images that do not match, and for a PSF or noise
                that the whole image shares and that the estimator cannot work with.
        """
        colour = ColourRequest(psf_colour, psf_colour_slope, psf_colour_reference)
        options = (seed, frame, extrapolate, noise_from_sky, colour, smoothing, aperture)
        return Detection(self, observation, *options).whole()


def _refuse(reason: str, **arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise InputError(f"{name} is given, and {reason}")
