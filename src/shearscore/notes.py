"""Catch the notes and doubts that a piece of work gives, to print them or to keep them."""

import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from shearscore.errors import DoubtWarning, InputWarning


@contextmanager
def collected_notes(
    on_note: Callable[[str], Any] = str, on_doubt: Callable[[str], Any] = str
) -> Iterator[list[str]]:
    """Gather the notes in place of showing them. Each note and doubt is handed on only once."""
    notes, seen, show_other = list[str](), set[str](), warnings.showwarning

    def handle(message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
        if not issubclass(category, InputWarning):
            show_other(message, category, *details, **more)
        elif (text := str(message)) not in seen:
            seen.add(text)
            if category is DoubtWarning:
                on_doubt(text)
            else:
                notes.append(text)
                on_note(text)

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = handle
        yield notes


def kind_of(text: str) -> str:
    """What is left of a note or a doubt without its files' names and its numbers."""
    return re.sub(r"\S*[\d./]\S*", "", text)


def show(kind: str, text: str) -> None:
    print(f"{kind}: {text}", file=sys.stderr)
