"""``shearscore reweight``."""

from argparse import Namespace

from shearscore.commands.shear import print_json
from shearscore.files import check_output
from shearscore.infer.reweight import Reweighting
from shearscore.io.tables.files import check_name, open_catalog, write_catalog

OPTIONS = ("variance", "as_printed", "max_bias", "sigma")


def run(given: Namespace) -> None:
    check_output(given.output, given.catalog, given.weighting, given.save)
    check_name(given.output)
    if given.save:
        check_output(given.save, given.catalog)
    job = Reweighting(
        open_catalog(given.catalog, given.table),
        given.method,
        given.on,
        given.weight,
        dict(given.column),
        given.save,
        given.weighting,
        {name: getattr(given, name) for name in OPTIONS},
    )
    write_catalog(given.output, job.chunks())
    figures = job.finish()
    if given.json:
        return print_json(figures)
    old, new, gain = (
        f"{figures[key]:.4f} +- {figures[f'{key}_err']:.4f}"
        for key in ("shape_noise_old", "shape_noise", "n_eff_gain")
    )
    how = "saved weighting" if given.weighting else "cross-fitted"
    if job.layout.blend:  # the shape noise of a detection means little
        print(f"gain in effective number density: {gain} ({how})")
    else:
        print(f"shape noise: {old} -> {new} ({how})")
        print(f"gain in effective number density: {gain}")
    print(f"forecast of the added bias at |g| = 0.02: m = {figures['m_forecast']:.1e}")
    print(f"wrote {given.output}; the new columns are e1, e2 and de*_dg*")
