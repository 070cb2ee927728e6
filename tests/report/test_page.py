from shearscore.report import figures
from shearscore.report.page import render_page
from shearscore.report.table import ROWS, cells

SOUND = {name: 1e-4 for _, key, *_ in ROWS for name in (key, f"{key}_err")}
SOUND |= {"shape_noise": 0.25, "m2": -1.5e-3, "n_galaxies": 9, "n_distinct": 9}


def test_the_table_gives_each_figure_with_its_error():
    table = dict(cells({"a": SOUND}))
    assert table["shape noise"] == "0.2500 ± 0.0001"
    assert table["m2 / 1e-3"] == "-1.50 ± 0.10"


def test_text_stays_text_and_undefined_figures_do_not_stop_the_report():
    results = {"fpfs": SOUND, "collapsed": SOUND | {"m1": None, "shape_noise": None}}
    drawn = dict.fromkeys(("shape_noise", "radial_score", "stamps"), figures.shape_noise(results))
    drawn["bias"] = figures.bias(results)
    page = render_page("<b>run", "cosmos", "path: </pre><script>", results, drawn)
    assert "<script>" not in page and "&lt;b&gt;run" in page
    assert '<td class="met">' in page and '<td class="failed">' in page
