"""``shearscore shear``."""

import json
from argparse import Namespace
from typing import Any

from shearscore.commands.selection_flags import chosen
from shearscore.errors import InputError
from shearscore.infer.shear import Shear, shear_in_bins

FIGURES = ("shape_noise", "n", "n_flagged", "n_invalid", "n_cut", "n_eff", "n_blends", "doubts")


def run(given: Namespace) -> None:
    if given.prior_mean and given.prior_sigma is None:
        raise InputError("--prior-mean is given without a width; add --prior-sigma")
    catalog, layout, select, bins = chosen(given)
    shear, parts = shear_in_bins(catalog, layout, select, bins, given.cubic, given.exact)
    document = _document(shear, given)
    if bins:
        document["bins"] = [
            {"low": low, "high": high} | (_document(part, given) if part else {"n": 0})
            for (low, high), part in zip(bins.ranges, parts, strict=True)
        ]
        of_bins = (text for part in parts if part for text in part.doubts)
        document["doubts"] = list(dict.fromkeys([*shear.doubts, *of_bins]))
    if given.json:
        return print_json(document)
    for label, found in (("", document), ("posterior ", document.get("posterior"))):
        for key in ("g1", "g2") if found else ():
            print(f"{label}{key} = {_with_error(found, key)}")
    if shear.n_eff is not None:
        print(f"n_eff = {shear.n_eff:.2f} per square arcmin")
    elif shear.n_blends is None:  # most detections weigh next to nothing, and yet would count
        print(f"shape noise = {shear.shape_noise:.4f}")
    cut = f", {shear.n_cut} cut" if select else f", {shear.n_cut} below the cut" * bool(layout.cut)
    print(f"rows: {shear.n} used, {shear.n_flagged} flagged, {shear.n_invalid} invalid{cut}")
    if bins:
        _print_bins(given.bins[0], document["bins"], shear.n_eff is not None)


def _document(shear: Shear, given: Namespace) -> dict[str, Any]:
    document = _estimate(shear) | {key: getattr(shear, key) for key in FIGURES}
    document["response"] = shear.response.tolist()
    if given.prior_sigma is not None:
        posterior = shear.posterior(given.prior_sigma, given.prior_mean or (0.0, 0.0))
        document["posterior"] = _estimate(posterior)
    return document


def _print_bins(name: str, bins: list[dict[str, Any]], has_n_eff: bool) -> None:
    print(f"\nin bins of {name}:")
    header = f"{'from':>11} {'to':>11} {'rows':>10}  {'g1':<21}  {'g2':<21}"
    print(f"{header}  n_eff" if has_n_eff else header.rstrip())
    for each in bins:
        cells = [_with_error(each, key) for key in ("g1", "g2") if key in each]
        cells += [f"{each['n_eff']:5.2f}"] if each.get("n_eff") else []
        print("  ".join([f"{each['low']:11.5g} {each['high']:11.5g} {each['n']:10}", *cells]))


def _with_error(found: Any, key: str) -> str:
    return f"{found[key]:+.6f} +- {found[key + '_err']:.6f}"


def print_json(document: dict[str, Any]) -> None:
    """JSON has no NaN, so a figure that is undefined is null."""
    print(json.dumps(json.loads(json.dumps(document), parse_constant=lambda _: None)))


def _estimate(shear: Shear) -> dict[str, Any]:
    (g1, g2), (g1_err, g2_err) = shear.g.tolist(), (abs(shear.cov.diagonal()) ** 0.5).tolist()
    return {"g1": g1, "g2": g2, "g1_err": g1_err, "g2_err": g2_err, "cov": shear.cov.tolist()}
