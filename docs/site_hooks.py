"""MkDocs hooks. The site is laid out as the repository is, so the same links work in both."""

import re
from pathlib import Path

from markdown import Extension, Markdown
from markdown.inlinepatterns import HtmlInlineProcessor
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
README = ROOT / "README.md"
LOCAL_LINK = re.compile(r"\]\((?!\w+:)([^)#]+)")
LISTED_PAGE = re.compile(r"^\| \[(.+?)\]\((docs/.+?\.md)\)", re.MULTILINE)


class OnlyCommentsAreHtml(Extension):
    """Otherwise a mean such as <w e> is taken for a tag, and vanishes."""

    def extendMarkdown(self, md: Markdown) -> None:
        md.inlinePatterns.register(HtmlInlineProcessor(r"(<!--.*?-->)", md), "html", 90)


@event_priority(1)  # before mkdocstrings copies the extensions
def on_config(config: MkDocsConfig) -> None:
    """Each of the README's tables of pages is a section, named by its first heading."""
    _, listing = README.read_text(encoding="utf-8").split("\n## Documentation\n")
    sections = [
        {table.split("|")[1].strip(): [{title: path} for title, path in pages]}
        for table in listing.split("\n\n")
        if (pages := LISTED_PAGE.findall(table))
    ]
    config["nav"] = [{"Home": README.name}, *sections]
    config["markdown_extensions"].append(OnlyCommentsAreHtml())


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The theme's files, our style, the pages, and each file that a page links to."""
    pages = [README, *ROOT.glob("docs/*.md")]
    linked = {
        (page.parent / link).resolve()
        for page in pages
        for link in LOCAL_LINK.findall(page.read_text(encoding="utf-8"))
    }
    ours = [
        File(str(path.relative_to(ROOT)), str(ROOT), config.site_dir, config.use_directory_urls)
        for path in sorted({*pages, *linked, *(ROOT / each for each in config.extra_css)})
        if path.is_file()
    ]
    return Files([*(each for each in files if each.src_dir != config.docs_dir), *ours])


def on_page_markdown(markdown: str, **_: object) -> str:
    """The pages are in GitHub's Markdown, which differs from MkDocs's in two ways."""

    def indented(found: re.Match[str]) -> str:
        """What belongs to a numbered item needs four spaces here, and an empty line after it."""
        return found[0].replace("\n   ", "\n    ") + "\n"

    def unescaped(found: re.Match[str]) -> str:
        """In a table's code, a bar needs no backslash here."""
        return re.sub("`.*?`", lambda code: code[0].replace(r"\|", "|"), found[0])

    markdown = re.sub(r"^\d+\. .*(\n+   .*)+", indented, markdown, flags=re.MULTILINE)
    return re.sub(r"^\|.*", unescaped, markdown, flags=re.MULTILINE)
