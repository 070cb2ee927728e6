"""The names of our columns and metadata, and the search for a name among a catalogue's."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from shearscore.catalog import metacal
from shearscore.errors import InputError, listed

FORMAT, FORMAT_KEY = 1, "shearscore_format"
"""The version of the catalogues that we write, and its key in their metadata."""
FRAME_KEY = "frame"
"""In the metadata: "pixels" or "sky", for the axes that the shapes refer to."""
SYMMETRY_KEY, ROTATION, SQUARE = "symmetry", "rotation", "square"
"""In the metadata: whether the estimator turns with the sky by any angle, or by right angles."""
CUBIC_KEY = "usual_cubic"
"""In the metadata, if the estimator states it: the A in the plain ratio's m = A |g|^2."""

SHAPE_COLUMNS = ("e1", "e2")
RESPONSE_COLUMNS = ("de1_dg1", "de1_dg2", "de2_dg1", "de2_dg2")
PSF_RESPONSE_COLUMNS = ("de1_dq1", "de1_dq2", "de2_dq1", "de2_dq2")
"""The response to an error q in the PSF model's second moments, per square arcsec."""
STAR_COLUMNS = ("is_star", "is_psf_star")
"""Of detections: whether a bright source is point-like, and whether it served to check the PSF."""
STAR_RESIDUAL_COLUMNS = ("star_size_residual", "star_e1_residual", "star_e2_residual")
"""Of those that did: the star less the model, as a share of its size and as a shear. Otherwise
0."""
EQUAL_SNR = 300.0
"""In a mean of those residuals, stars that are brighter than this weigh about the same."""
PSF_COLUMNS = ("psf_fwhm", "psf_e1", "psf_e2")
"""Of the PSF model's core: its FWHM in arcsec, and its ellipticity as a shear."""
SIDES = ("_plus", "_minus")
"""The suffixes of a two-sided noise correction's columns. The plain columns are their mean."""
THINNING_COLUMNS = ("thinning_g1", "thinning_g2")
"""Of detections: the rate at which shear thins the peaks. The stored response of a shape is
de_i/dg_j - e_i thinning_j, and those of spin-0 columns are plain derivatives."""
BLEND_COLUMN = "blend"
"""Of detections: rows with the same value are not independent."""
MANIFEST_ROW_COLUMN = "manifest_row"
"""Of a survey: the first row of a source's task in the manifest, counted from 0."""
APERTURE_KEY = "aperture"
"""In the metadata of detections: the sigma of the fluxes' Gaussian weight, in arcsec."""
AREA_KEY, SOURCES_KEY = "area", "n_sources"
"""In the metadata of detections: the usable square arcmin, and the rows that were written."""


def meta_value(meta: Mapping[str, Any], key: str) -> Any:
    """An entry of the metadata in any case, since FITS writes keys as capitals. None if absent."""
    return next((value for name, value in meta.items() if str(name).lower() == key), None)


class Quantity(NamedTuple):
    """The names of a column and of its responses to g1 and g2. A missing response is None."""

    value: str
    responses: tuple[str | None, str | None] = (None, None)
    sheared: tuple[str, ...] = ()
    """In place of responses: metacalibration's four columns, in the order of its suffixes."""

    @property
    def names(self) -> list[str]:
        return [name for name in (self.value, *self.responses) if name]

    @property
    def responds(self) -> bool:
        return any(self.responses) or bool(self.sheared)


class Names:
    """A catalogue's column names, found in any case and without their padding."""

    def __init__(self, names: Iterable[str]) -> None:
        self.all = list(names)
        self._by_key: dict[str, list[str]] = {}
        for name in self.all:
            self._by_key.setdefault(name.strip().lower(), []).append(name)

    def first(self, *candidates: str) -> str | None:
        for wanted in (each + suffix for each in candidates for suffix in ("", metacal.UNSHEARED)):
            found = self._by_key.get(wanted.strip().lower(), [])
            if wanted in found:
                return wanted
            if len(found) > 1:
                raise InputError(
                    f"the columns {' and '.join(found)} could both be {wanted}; name one exactly"
                )
            if found:
                return found[0]
        return None

    def require(self, name: str) -> str:
        if found := self.first(name):
            return found
        close = difflib.get_close_matches(name, self.all, 5, 0.5) or self.all
        raise InputError(f"the catalogue has no column {name!r}; it has {listed(close)}")

    def response(self, name: str, direction: int) -> str | None:
        """dNAME_dg1, or with the d after a prefix, as AnaCal has it in fpfs1_dm00_dg1."""
        parts = name.strip().split("_")
        spellings = (
            "_".join([*parts[:i], "d" + parts[i], *parts[i + 1 :]]) for i in range(len(parts))
        )
        return self.first(*(f"{each}_dg{direction}" for each in spellings))

    def sheared(self, name: str) -> tuple[str, ...]:
        """NAME_1p, NAME_1m, NAME_2p and NAME_2m, or none."""
        stem = name.strip().lower().removesuffix(metacal.UNSHEARED)
        found = {stem + suffix: self.first(stem + suffix) for suffix in metacal.SUFFIXES}
        present = tuple(filter(None, found.values()))
        if present and (missing := [wanted for wanted, each in found.items() if not each]):
            raise InputError(
                f"the catalogue has {present[0]} and no {missing[0]}; the response of {name} needs "
                "all four sheared columns, so add it, or remove the others"
            )
        return present

    def sides(self, quantities: Iterable[Quantity]) -> dict[str, tuple[str, str]]:
        """NAME_plus and NAME_minus for every name of these, or for none."""
        wanted = [name for quantity in quantities for name in quantity.names]
        if not any(self.first(name + side) for name in wanted for side in SIDES):
            return {}
        plus, minus = SIDES
        return {name: (self.require(name + plus), self.require(name + minus)) for name in wanted}

    def spin0(self, name: str) -> Quantity:
        value = self.require(name)
        quantity = Quantity(value, (self.response(value, 1), self.response(value, 2)))
        if len(quantity.names) == 2:
            raise InputError(
                f"{value} has the response {quantity.names[1]} and none to the other component of "
                "the shear; give both, or neither"
            )
        return quantity if quantity.responds else Quantity(value, sheared=self.sheared(value))
