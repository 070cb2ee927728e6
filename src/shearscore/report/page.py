"""A training run's ``report.html``."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from shearscore.report.table import Results, caption, cells
from shearscore.report.templates import render


def render_page(
    title: str, population: str, settings: str, results: Results, figures: Mapping[str, Figure]
) -> str:
    """``figures`` are shape_noise, bias, stamps or field, and perhaps radial_score.

    All text is escaped.
    """
    return render(
        "page.html",
        figures,
        title=title,
        population=population,
        settings=settings,
        table=cells(results),
        caption=caption(results),
    )
