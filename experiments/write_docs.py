"""Rewrite the figures of the README and the docs from experiments/results/.

In a page, the text between <!--name--> and <!--/--> is what the function `name` returns. That
function lies in the module of experiments/pages/ that is named as the page is: docs/two-point.md
has pages/two_point.py. Markers on lines of their own hold a table, and others a part of a sentence.
"""

import argparse
import re
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MARKER = re.compile(r"<!--(\w+|/)-->")
MARKED = re.compile(r"<!--(\w+)-->((?:(?!<!--).)*)<!--/-->", re.DOTALL)
FENCED = re.compile(r"(^```.*?^```)", re.DOTALL | re.MULTILINE)


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def rewritten(page: Path) -> str:
    """The page's text, with today's figures. Markers in a block of code are left alone."""
    module = f"pages.{page.stem.lower().replace('-', '_')}"

    def fill(found: re.Match[str]) -> str:
        name, old = found.groups()
        figure = getattr(import_module(module), name, None)
        if figure is None:
            raise ValueError(f"{page.name} asks for {name}, which {module} does not define")
        text = f"\n\n{figure()}\n\n" if old.startswith("\n") else figure()
        return f"<!--{name}-->{text}<!--/-->"

    parts = FENCED.split(page.read_text(encoding="utf-8"))
    for prose in parts[::2]:
        if stray := MARKER.search(MARKED.sub("", prose)):
            raise ValueError(f"{page.name} has a marker without its partner: {stray[0]}")
        # Markdown takes such a line for raw HTML, and would break the paragraph there.
        if first := re.search(rf"^[-* ]*{MARKER.pattern}.", prose, re.MULTILINE):
            raise ValueError(f"a line of {page.name} starts with {first[0]}: put a word before it")
    parts[::2] = [MARKED.sub(fill, prose) for prose in parts[::2]]
    return "".join(parts)


def main() -> None:
    argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    ).parse_args()
    for page, text in [(page, rewritten(page)) for page in pages()]:
        if text != page.read_text(encoding="utf-8"):
            page.write_text(text, encoding="utf-8")
            print(f"rewrote {page.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
