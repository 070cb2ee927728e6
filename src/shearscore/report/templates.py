"""A page as one file, with its figures inside it."""

import base64
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure


def render(template: str, figures: Mapping[str, Figure], **values: Any) -> str:
    """All text is escaped. The template gets each of ``figures`` as the source of an image."""
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    sources = {name: _data_url(figure) for name, figure in figures.items()}
    return environment.get_template(template).render(figures=sources, **values)


def _data_url(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
