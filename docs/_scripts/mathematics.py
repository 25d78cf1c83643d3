"""A hook for MkDocs that renders formulas as MathML while the site is built, so that the site needs no network."""

import html
import logging
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_log = logging.getLogger("mkdocs.hooks.mathematics")


def _rendered(formula: re.Match[str]) -> str:
    # The converter knows align*, and GitHub, which shows the same pages, wants aligned inside dollar signs.
    latex = html.unescape(formula[2]).replace("{aligned}", "{align*}")
    mathml = convert(latex, display="block" if formula[1] == "div" else "inline")
    if unknown := re.search(r"\\[A-Za-z]+", mathml):
        _log.warning("the formula %r has the unknown command %s", latex, unknown[0])
    return str(mathml)


def on_page_content(content: str, **_: object) -> str:
    return _FORMULA.sub(_rendered, content)
