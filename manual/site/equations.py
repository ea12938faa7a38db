"""LaTeX equations as MathML, which a browser draws without any script."""

import html
import logging
import re
from typing import Any

from math_core import LatexError, LatexToMathML
from mkdocs.structure.pages import Page

# How the Markdown extension arithmatex marks an equation: a span in a line, or a div of its own.
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_CODE = re.compile(r"<code.*?</code>", re.DOTALL)
_converter = LatexToMathML(annotation=True, fancy_error=False)
_log = logging.getLogger("mkdocs.hooks")


def on_page_content(content: str, page: Page, **_: Any) -> str:
    def converted(found: re.Match[str]) -> str:
        tag, latex = found[1], html.unescape(found[2])
        try:
            mathml = _converter.convert_with_local_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            _log.warning("%s has bad LaTeX (%s): %s", page.file.src_uri, error, latex)
            return found[0]
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    if re.search(r'\$\$|\$<span class="arithmatex">', _CODE.sub("", content)):
        _log.warning("%s has $$ without blank lines round its equation.", page.file.src_uri)
    return _EQUATION.sub(converted, content)
