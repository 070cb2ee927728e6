"""The chips of a camera, which one FITS file holds as an extension each."""

from shearscore.images.wcs_cards import GEOMETRY_KEYS
from shearscore.io.images.bands import band_of
from shearscore.io.images.files import ImageFile, Name


def chips(name: Name) -> list[Name]:
    """Each one as FILE[NUMBER], or only ``name`` itself if it holds no chips or chooses one.

    Images are chips if they are in one band, and each has a WCS of its own.
    """
    file = ImageFile(name)
    if file.kind != "fits" or file.wanted is not None or not file.parts:
        return [name]
    parts = file.with_role("image") or file.with_role(None)
    if len(parts) < 2 or any(len(part.shape) != 2 for part in parts):
        return [name]
    headers = [part.header() for part in parts]
    geometries = {
        tuple((key, str(value)) for key, value in header.items() if GEOMETRY_KEYS.fullmatch(key))
        for header in headers
    }
    if len(geometries - {()}) < len(parts) or len({band_of(each) for each in headers}) > 1:
        return [name]
    return [f"{file.path}[{part.labels[0]}]" for part in parts]
