"""``shearscore report`` on a survey's folder."""

import re
from pathlib import Path

from survey_sky import survey, write_image, write_manifest

import shearscore
from shearscore.cli import main


def test_a_folder_of_two_fields_gets_one_page(address, monkeypatch):
    monkeypatch.setattr("shearscore.report.templates._data_url", lambda figure: "data:,")
    write_image("a")
    write_image("b", centre=(1.0, -31.0))
    write_manifest("a", "b")
    survey(address)
    main(["report", "out", "--image", "b.fits", "-o", "page.html"])
    page = Path("page.html").read_text(encoding="utf-8")
    counts = dict(re.findall(r'"row">([^<]*)</th><td>([^<]*)', page))
    catalog = shearscore.read_catalog("out")
    rows = catalog[catalog["flags"] == 0]
    assert counts["used"] == str(len(rows)) and set(rows["manifest_row"]) == {0, 1}
    assert counts["g1"].startswith(f"{shearscore.mean_shear(catalog).g[0]:+.5f}")
    assert "Detections" in page and "no row lies" not in page
