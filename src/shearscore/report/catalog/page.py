"""The words and the tables of a catalogue's page."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from shearscore.catalog.columns import AREA_KEY, FORMAT_KEY, meta_value
from shearscore.catalog.doubts import without_doubts
from shearscore.conventions import Flag
from shearscore.report.catalog.figures import all_figures
from shearscore.report.catalog.findings import Findings
from shearscore.report.catalog.trends import Trend
from shearscore.report.catalog.verdicts import FALSE_ALARM, NullTest, Verdict
from shearscore.report.templates import render

if TYPE_CHECKING:
    from shearscore.report.catalog.cutout import Cutout

MAX_FLAGS_SHOWN = 8
LENSING = "more than shape noise, but lensing can do this"
WORST_FIRST: dict[Verdict, str] = {
    "failed": "failed",
    "unsettled": "left unsettled",
    "passed": "passed",
}


def render_catalog_page(
    title: str,
    findings: Findings,
    cutout: "Cutout | None",
    meta: Mapping[str, Any],
    cuts: Sequence[str],
    notes: Sequence[str],
) -> str:
    return render(
        "catalog/page.html",
        all_figures(findings, cutout),
        title=title,
        found=findings,
        headline=headline(findings),
        tests=[
            (each, findings.verdict(each), remark(findings, each)) for each in findings.outcomes
        ],
        false_alarm=FALSE_ALARM,
        counts=_counts(findings, meta),
        leaks={each.key: _leak(each) for each in findings.trends},
        meta=without_doubts(meta),
        implied=_implied(meta),
        unchecked=meta_value(meta, "n_stars") == 0,
        defects=cutout and cutout.defects,
        cuts=cuts,
        notes=notes,
    )


def headline(findings: Findings) -> tuple[Verdict, str]:
    """The worst verdict, and a sentence. A doubt outranks any number of tests that pass."""
    verdict, sentence = _of_tests(findings)
    if count := len(findings.doubts):
        doubts = f"The shear is in doubt, for {count} reason{'s' * (count > 1)}."
        return "failed", f"{doubts} {sentence}" if verdict != "passed" else doubts
    return verdict, sentence


def _of_tests(findings: Findings) -> tuple[Verdict, str]:
    if isinstance(findings.shear, str):
        return "untested", f"There is no shear to test: {findings.shear}."
    verdicts = [findings.verdict(each) for each in findings.outcomes]
    untested = verdicts.count("untested")
    others = f" {untested} more could not be made." if untested else ""
    for worst, verb in WORST_FIRST.items():
        if count := verdicts.count(worst):
            return worst, f"{count} of {findings.n_tests} tests {verb}.{others}"
    return "untested", "No test could be made."


def remark(findings: Findings, outcome: NullTest) -> str:
    if outcome.p is None:
        return outcome.remark
    advice = {"unsettled": LENSING, "failed": outcome.remark}.get(findings.verdict(outcome))
    return f"p = {outcome.p:.2g}" + (f": {advice}" if advice else "")


def _counts(findings: Findings, meta: Mapping[str, Any]) -> list[tuple[str, str]]:
    rows = [("rows", f"{findings.length:,}"), *_flags(findings, meta)]
    if isinstance(shear := findings.shear, str):
        return rows
    others = {"left out for a bad value": shear.n_invalid, "left out by the cut": shear.n_cut}
    rows += [(name, f"{count:,}") for name, count in others.items() if count]
    rows.append(("used", f"{shear.n:,}"))
    if shear.n_eff is not None:
        rows.append(("usable area, square arcmin", f"{float(meta_value(meta, AREA_KEY)):.4g}"))
        rows.append(("n_eff per square arcmin", f"{shear.n_eff:.1f}"))
    elif shear.n_blends is None and shear.n > 1:
        rows.append(("shape noise", f"{shear.shape_noise:.4f}"))
    rows.append(("mean response", f"{np.trace(shear.response) / 2:.4g}"))
    errors = np.sqrt(np.abs(shear.cov.diagonal()))
    for name, value, error in zip(("g1", "g2"), shear.g, errors, strict=True):
        rows.append((name, f"{value:+.5f}" + (f" ± {error:.5f}" if np.isfinite(error) else "")))
    return rows


def _implied(meta: Mapping[str, Any]) -> str:
    """What the stars' residuals imply, if the catalogue says."""
    pairs = {
        n: [meta_value(meta, f"psf_{n}{end}") for end in ("", "_err")] for n in ("m", "c1", "c2")
    }
    if not all(isinstance(each, float | int) for pair in pairs.values() for each in pair):
        return ""
    return ", ".join(
        f"{name} = {value:+.2g} ± {error:.2g}" for name, (value, error) in pairs.items()
    )


def _flags(findings: Findings, meta: Mapping[str, Any]) -> list[tuple[str, str]]:
    """By name in our own catalogues, and by value in any other."""
    flagged = {value: count for value, count in findings.flags.most_common() if value}
    rows = [("flagged", sum(flagged.values()))]
    if meta_value(meta, FORMAT_KEY) is None:
        rows += [(f"with flags of {value}", n) for value, n in flagged.items()][:MAX_FLAGS_SHOWN]
    else:
        for flag in Flag:
            if count := sum(n for value, n in flagged.items() if value & flag.value):
                rows.append((f"with flag {flag.value}, {flag.name}", count))
    return [(name, f"{count:,}") for name, count in rows]


def _leak(trend: Trend) -> str:
    """The slope of a component of the shear against the same one of the PSF."""
    if trend.key not in ("psf_e1", "psf_e2"):
        return ""
    i = int(trend.key[-1]) - 1
    return f"g{i + 1} has a slope of {trend.slope[i]:+.3f} ± {trend.slope_errors[i]:.3f}."
