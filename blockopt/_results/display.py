"""Numbers and summaries for people, as text and as HTML."""

import math
from collections.abc import Sequence
from html import escape

from .._compiler.names import listing, plural

__all__ = ["amount", "html_table", "listing", "percent", "plural", "text_table"]


def amount(value: float | None) -> str:
    return "-" if value is None else f"{value + 0.0:,.10g}"


def percent(gap: float) -> str:
    return f"{round(100 * gap, 9):.3g} %" if math.isfinite(gap) else "-"


def text_table(rows: Sequence[tuple[str, str]]) -> str:
    width = max(len(heading) for heading, _ in rows)
    return "\n".join(f"{heading:<{width}}  {text}" for heading, text in rows)


def html_table(rows: Sequence[tuple[str, str]]) -> str:
    """Every cell is escaped, so that users' names stay text; the classes keep MathJax off them too."""
    left = 'style="text-align: left"'
    cells = (
        f"<tr><th {left}>{escape(heading)}</th><td {left}>{escape(text)}</td></tr>" for heading, text in rows
    )
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(cells)}</table>'
