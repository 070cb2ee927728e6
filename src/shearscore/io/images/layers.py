"""An image's mask, variance or weight, noise image and PSF: given, in its file, or beside it."""

import copy
import math
import os
import re
from collections import Counter
from typing import Any, Self

import numpy as np

from shearscore.errors import InputError, listed, note
from shearscore.images.masks import MaskBits
from shearscore.images.planes import pixels_of
from shearscore.io.images import bands, headers, panstarrs, rubin_cells
from shearscore.io.images.files import ImageFile, Name
from shearscore.io.images.options import Options
from shearscore.io.images.parts import Images, Part
from shearscore.io.images.siblings import sibling

DEPTHS = ("variance", "rms", "weight")
"""The ways in which a plane gives each pixel's noise. A weight is last, as it may be relative."""


def is_name(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _stem(part: Part) -> str:
    """What the planes of one band or chip share: VIS of VIS_FLUX and VIS_RMS, or a folder."""
    return re.sub(r"/[^/]*$" if "/" in part.name else r"(^|[-_.])[^-_.]*$", "", part.name)


class Layers:
    """``bands`` names the planes of a cube of bands, and ``of_band`` gives the layers of one."""

    def __init__(self, name: Name, given: Options) -> None:
        self.file, self.given = ImageFile(name), given
        self._own = self.file.chosen("image")
        self.image = self.file.images(self._own).squeezed()
        # The scarlet deblender's files hold one blend in several bands, with Rubin's mask.
        self._is_blend = {"images", "footprint"} <= {part.name for part in self.file.parts}
        surely = self._is_blend or (given.band is not None and not bands.band_of(self.image.header))
        self.described = rubin_cells.description(self.file)
        self.bands = bands.band_names(self.image, given.bands, surely)
        self.band = None
        if not self.bands:
            named = bands.split_names(given.bands, 1)
            wanted = given.band or (named[0] if named else None)
            stated = self.described.get("band") or bands.band_of(self.image.header)
            self.band = bands.one_band(self.image, wanted, stated)
        self.name = self.image.path.name  # for messages
        self.band_place: tuple[int, int] | None = None  # which band of how many

        self.mask = self._layer("mask", given.mask)
        self.depth_kind, self.depth = self._depth()
        self.noise = None
        if given.noise_image is not None or given.noise_power is None:
            self.noise = self._layer("noise", given.noise_image, any_shape=True)
        if self.noise is not None and given.noise_image is None:
            self._check_found_noise(self.noise)
        self.noise_power = None
        if given.noise_power is not None:
            self.noise_power = self._layer("noise", given.noise_power, any_shape=True)

    def of_band(self, index: int, names: list[str]) -> Self:
        """A layer that has no axis of bands serves them all."""
        one = copy.copy(self)
        one.bands, one.band, one.band_place = None, names[index], (index, len(names))
        if len(self._own) == len(names):  # so that the band finds its own PSF, of any size
            one._own = [self._own[index]]
            one.name = self.file.images(one._own).label
        for name in ("image", "mask", "depth", "noise", "noise_power"):
            if (layer := getattr(self, name)) is not None and layer.shape[-3:-2] == (len(names),):
                setattr(one, name, layer.without(-3, index))
        return one

    def of_chosen_band(self) -> Self:
        if self.bands is None:
            return self
        return self.of_band(bands.band_index(self.image, self.bands, self.given.band), self.bands)

    @property
    def mask_planes(self) -> Any:
        if self.given.mask_planes is not None or self.mask is None:
            return self.given.mask_planes
        return headers.mask_planes(self.mask.header) or ("rubin" if self._is_blend else None)

    @property
    def bad_bits(self) -> Any:
        coadd = self._is_blend or headers.is_coadd(self.image.header)
        if self.given.bad_bits is None and self.mask_planes and self.mask is not None and coadd:
            return MaskBits(self.mask_planes).choice_for_coadd()
        return self.given.bad_bits

    def taken(self) -> list[str]:
        """In words."""
        words = (
            [f"the image {self.image.label}"]
            if len(self.file.parts) > len(self.image.parts)
            else []
        )
        if panstarrs.is_softened(self.image.header):
            words.append("the fluxes that BSOFTEN and BOFFSET give for its asinh pixels")
        if self.mask is not None:
            bits = MaskBits(self.mask_planes, self.bad_bits).describe()
            words.append(f"the mask {self.mask.label} ({bits})")
        for kind, layer in ((self.depth_kind, self.depth), ("noise image", self.noise)):
            if layer is not None:
                words.append(f"the {kind} {layer.label}")
        return words

    def beside(self, file: ImageFile, parts: list[Part], role: str) -> Images:
        """Of a file's ``parts``, those that go with the image, which may be one of many chips."""
        own = self._own
        if file.path.samefile(self.file.path) and parts[0].labels[0] == own[0].labels[0]:
            raise InputError(
                f"the {role} and the stamps are the same images in {file.path}; choose each, as "
                f"in '{file.path}[NAME]'"
            )
        if file.wanted is not None and file is not self.file:
            return file.images(parts)
        if namesakes := self._namesakes(file, parts, role):
            return file.images(namesakes)
        if len(own) == 1 < len(parts):
            peers = [part.labels[0] for part in self.file.peers(own[0])]
            if len(peers) == len(parts):
                return file.images([parts[peers.index(own[0].labels[0])]])
        return file.images(parts)

    def _namesakes(self, file: ImageFile, parts: list[Part], role: str) -> list[Part]:
        """For each of the image's own parts, the one with its name, or else with its stem."""
        for key in (lambda part: part.name, _stem):
            keys, wanted = list(map(key, parts)), list(map(key, self._own))
            by_key, counts = dict(zip(keys, parts, strict=True)), Counter(keys)
            if len(set(wanted)) == len(wanted) and all(n and counts[n] == 1 for n in wanted):
                return [by_key[name] for name in wanted]
        others = {_stem(part) for part in self.file.peers(self._own[0])} - {""}
        missing = [part for part in self._own if _stem(part) not in keys]
        if missing and set(keys) <= others:
            raise InputError(
                f"{file.path} has the {role} of {listed(keys)}, and none for {missing[0].name}; "
                f"choose one, as in '{file.path}[{parts[0].name}]'"
            )
        return []

    def _layer(self, role: str, given: Any, any_shape: bool = False) -> Images | None:
        if given is False:
            return None
        if given is None:
            return self._found(role, any_shape)
        if is_name(given):
            file = ImageFile(given)
            layer = self.beside(file, file.chosen(role), role)
        else:
            array = pixels_of(given)
            layer = Images.of_array(array if hasattr(array, "shape") else np.asarray(array))
        layer = layer.squeezed()
        if not (any_shape or self._fits(layer)):
            raise InputError(
                f"the {role} has shape {layer.shape} and {self.image.path} has "
                f"{self.image.shape}; give them one shape"
                + (", or give one level of noise as noise_sigma" if not layer.shape else "")
            )
        return layer

    def _found(self, role: str, any_shape: bool) -> Images | None:
        file, parts = self.file, self.file.with_role(role)
        if any(part is self._own[0] for part in parts):
            return None
        if not parts and (path := sibling(self.file.path, role)):
            file = ImageFile(path)
            parts = file.chosen(role)
        if not parts:
            return None
        if role == "noise" and self.described:
            parts = parts[:1]  # each of Rubin's realisations is a whole draw of the noise
        try:
            layer = self.beside(file, parts, role).squeezed()
        except InputError as error:
            note(f"no {role} is used: {error}")
            return None
        if not (any_shape or self._fits(layer)):
            note(
                f"{layer.label} has shape {layer.shape} and the image {self.image.shape}, so it is "
                f"not used as the {role}"
            )
            return None
        return layer

    def _fits(self, layer: Images) -> bool:
        return layer.shape in (self.image.shape, self.image.shape[-2:])

    def _depth(self) -> tuple[str, Images | None]:
        given = {kind: getattr(self.given, kind) for kind in DEPTHS}
        stated = [kind for kind, value in given.items() if value is not None and value is not False]
        if len(stated) > 1:
            first, second = (f"{'an' if kind == 'rms' else 'a'} {kind}" for kind in stated[:2])
            raise InputError(f"{first} and {second} are both given; give one")
        if stated:
            kind, layer = stated[0], self._layer(stated[0], given[stated[0]])
            if kind == "weight" and layer is not None and panstarrs.is_variance(layer):
                note(f"{layer.label} is read as a variance, which Pan-STARRS's weight images hold")
                kind = "variance"
            return kind, layer
        if not any(value is False for value in given.values()):
            for kind in sorted(DEPTHS, key=lambda kind: not self.file.with_role(kind)):
                if (layer := self._found(kind, False)) is not None:
                    return kind, layer
        return "variance", None

    def _check_found_noise(self, noise: Images) -> None:
        """A plane called NOISE may be a draw of the noise, or a map of its level."""
        leading = (0,) * (len(noise.shape) - 2)
        middle = [slice(max(0, n // 2 - 128), n // 2 + 128) for n in noise.shape[-2:]]
        if not (noise[(*leading, *middle)] < 0).any() or math.prod(noise.shape) < 2**12:
            wanted = self.given.variance is not False and self.given.rms is not False
            if self.depth is None and self._fits(noise) and wanted:
                self.depth_kind, self.depth = "rms", noise
            self.noise = None
