"""Catch the notes that a piece of work gives, to print them or to keep them."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from shearscore.errors import InputWarning


@contextmanager
def collected_notes(on_each: Callable[[str], Any] = str) -> Iterator[list[str]]:
    """Gather the notes, each once, in place of showing them as warnings."""
    notes, show_other = list[str](), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
        if category is not InputWarning:
            show_other(message, category, *details, **more)
        elif str(message) not in notes:
            notes.append(str(message))
            on_each(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        yield notes
