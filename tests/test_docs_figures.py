"""The figures of the README and the docs are those that the studies recorded."""

import markup
import pytest
import write_docs


@pytest.mark.parametrize("page", write_docs.pages(), ids=lambda page: page.name)
def test_a_page_is_in_step_with_the_results(page):
    assert page.read_text() == write_docs.rewritten(page), "run experiments/write_docs.py"


def rewritten(folder, text):
    (page := folder / "estimators.md").write_text(text)
    return write_docs.rewritten(page)


def test_only_the_marked_text_changes(tmp_path):
    code = "```md\n<!--an_example-->\n```\n"
    text = rewritten(
        tmp_path, f"A <!--stars-->stale<!--/--> B\n{code}<!--surveys-->\nstale\n<!--/-->\n"
    )
    assert "stale" not in text and text.startswith("A <!--stars-->")
    assert f"<!--/--> B\n{code}<!--surveys-->\n\n| survey |" in text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A <!--stars--> prose to keep <!--surveys--><!--/-->", "without its partner"),
        ("A <!--nonsense--><!--/-->", "does not define"),
        ("<!--stars--><!--/--> B", "put a word before it"),
    ],
)
def test_a_wrong_marker_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        rewritten(tmp_path, text)


def result(**figures):
    """From pairs of a value and an error, in units of 1e-3."""
    return {
        key + end: 1e-3 * number
        for key, pair in figures.items()
        for end, number in zip(("", "_err"), pair, strict=True)
    }


@pytest.mark.parametrize(
    ("figures", "verdict"),
    [
        (result(m=(-1.1, 0.4)), "met"),
        (result(m=(1.3, 0.4)), "unsettled"),
        (result(m=(-2.9, 0.4)), "**failed**"),
        (result(m1=(0.5, 0.3), m2=(1.5, 0.5)), "met"),
    ],
)
def test_verdicts(figures, verdict):
    assert markup.verdict(figures) == verdict


def test_a_row_is_cut_when_it_says_nothing():
    results = {
        "nothing": result(m=(-211, 488), m_nonlinear=(-82, 205)),
        "a part": result(m=(25, 24), m_nonlinear=(0.554, 0.401)),
        "far off": result(m=(244, 17), m_nonlinear=(-0.01, 1.26)),
    }
    assert markup.by_estimator(results, "m", "m_nonlinear").splitlines()[2:] == [
        "| a part | unknown | 0.55 ± 0.40 |",
        "| far off | 244 ± 17 | 0.0 ± 1.3 |",
    ]
