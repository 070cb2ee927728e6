"""``shearscore shear``."""

import json
from argparse import Namespace
from typing import Any

from shearscore.errors import InputError
from shearscore.infer.shear import Shear, mean_shear
from shearscore.io.tables.files import open_catalog


def run(given: Namespace) -> None:
    if given.prior_mean and given.prior_sigma is None:
        raise InputError("--prior-mean is given without a width; add --prior-sigma")
    catalog = open_catalog(given.catalog, given.table)
    shear = mean_shear(
        catalog,
        weight=given.weight,
        columns=dict(given.column),
        min_snr=given.min_snr,
        cubic=given.cubic,
    )
    posterior = None
    if given.prior_sigma is not None:
        posterior = shear.posterior(given.prior_sigma, given.prior_mean or (0.0, 0.0))
    if given.json:
        document = _estimate(shear) | {
            "shape_noise": shear.shape_noise,
            **{
                key: getattr(shear, key)
                for key in ("n", "n_flagged", "n_invalid", "n_cut", "n_eff", "n_blends")
            },
            "response": shear.response.tolist(),
            **({"posterior": _estimate(posterior)} if posterior else {}),
        }
        return print_json(document)
    for label, each in (("", shear), ("posterior ", posterior)):
        if each:
            found = _estimate(each)
            for key in ("g1", "g2"):
                print(f"{label}{key} = {found[key]:+.6f} +- {found[key + '_err']:.6f}")
    if shear.n_eff is not None:
        print(f"n_eff = {shear.n_eff:.2f} per square arcmin")
    elif shear.n_blends is None:  # most detections weigh next to nothing, and yet would count
        print(f"shape noise = {shear.shape_noise:.4f}")
    cut = f", {shear.n_cut} below the cut" if given.min_snr else ""
    print(f"rows: {shear.n} used, {shear.n_flagged} flagged, {shear.n_invalid} invalid{cut}")


def print_json(document: dict[str, Any]) -> None:
    """JSON has no NaN, so a figure that is undefined is null."""
    print(json.dumps(json.loads(json.dumps(document), parse_constant=lambda _: None)))


def _estimate(shear: Shear) -> dict[str, Any]:
    (g1, g2), (g1_err, g2_err) = shear.g.tolist(), (abs(shear.cov.diagonal()) ** 0.5).tolist()
    return {"g1": g1, "g2": g2, "g1_err": g1_err, "g2_err": g2_err, "cov": shear.cov.tolist()}
