"""Checks that MkDocs lacks. Each logs a warning, which fails a strict build."""

import logging
import re
from pathlib import Path
from typing import Any

from markdown_it import MarkdownIt
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.pages import Page

_FROM_ANOTHER_HOST = re.compile(
    r"""(?:<\w[^<>]*\ssrc=|<link\b[^<>]*\shref=|url\(|@import\s)["']?((?:https?:)?//[^"')\s>]+)"""
)
_github = MarkdownIt().enable("table")
_log = logging.getLogger("mkdocs.hooks")


def on_page_content(content: str, page: Page, **_: Any) -> None:
    """Check that a page has the same lists, tables and code as it has in a repository browser."""
    expected = _github.render(page.markdown or "")
    for tag in "li", "table", "pre":
        if content.count(f"</{tag}>") != expected.count(f"</{tag}>"):
            _log.warning(
                "%s has a different number of <%s> on the site than as a file. Put blank lines "
                "round lists, tables and code, and indent by four spaces within a list.",
                page.file.src_uri,
                tag,
            )


def on_post_build(config: MkDocsConfig) -> None:
    """Check that the site needs no network."""
    for path in Path(config.site_dir).rglob("*"):
        if path.suffix in (".html", ".css"):
            for address in _FROM_ANOTHER_HOST.findall(path.read_text("utf-8")):
                _log.warning("%s loads %s from another host.", path.name, address)
