"""``report.html``: one file, with its figures inside it."""

import base64
import io
from collections.abc import Mapping
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from shearscore.report.table import Results, caption, cells


def render_page(
    title: str, population: str, settings: str, results: Results, figures: Mapping[str, Figure]
) -> str:
    """``figures`` are shape_noise, bias, stamps or field, and perhaps radial_score.

    All text is escaped.
    """
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template("page.html").render(
        title=title,
        population=population,
        settings=settings,
        table=cells(results),
        caption=caption(results),
        figures={name: _data_url(figure) for name, figure in figures.items()},
    )


def _data_url(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
