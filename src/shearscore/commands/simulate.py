"""``shearscore simulate``."""

from argparse import Namespace

from shearscore.commands import simulate_field, simulate_stamps
from shearscore.commands.arguments.simulations import EXPOSURE_FLAGS, FIELD_FLAGS, STAMPS
from shearscore.errors import InputError, check_range
from shearscore.files import check_output
from shearscore.io.tables.files import SUFFIXES
from shearscore.simulate.fields.lensing import check_shear


def run(given: Namespace) -> None:
    check_output(given.output, given.psf)
    check_output(given.psf)
    for path in (given.output, given.psf):
        if SUFFIXES.get(path.suffix.lower()) != "fits":
            raise InputError(f"{path} would hold FITS; end its name in .fits")
    check_range("--seed", given.seed, 0)
    check_shear(given.g1, given.g2)
    if given.field:
        if given.number != STAMPS:
            raise InputError("--number counts stamps; give a field's extent with --size")
        return simulate_field.run(given)
    for flag in FIELD_FLAGS | EXPOSURE_FLAGS:
        if getattr(given, flag.removeprefix("--").replace("-", "_")) is not None:
            raise InputError(f"{flag} describes a field; add --field, or leave it out")
    simulate_stamps.run(given)
