"""HTML for notebooks. Site names come from the model, so all text is escaped."""

from collections.abc import Iterable, Mapping
from html import escape

import pandas as pd

# Without these classes, MathJax would typeset a name that lies between dollar signs.
_BLOCK = '<div class="tex2jax_ignore mathjax_ignore">{}</div>'
_MARKED = "border-left: 4px solid {}; padding-left: 0.6em"
_COLOURS = {"Reliable": "#009E73", "Not reliable": "#D55E00"}
SHOWN_ROWS = 60


def block(*parts: str) -> str:
    return _BLOCK.format("\n".join(parts))


def paragraphs(lines: Iterable[str]) -> str:
    """A verdict is marked by its colour."""

    def one(line: str) -> str:
        colour = _COLOURS.get(line.partition(":")[0])
        style = f' style="{_MARKED.format(colour)}"' if colour else ""
        return f"<p{style}>{escape(line)}</p>"

    return "\n".join(map(one, lines))


def table(frame: pd.DataFrame) -> str:
    return str(frame.to_html(max_rows=SHOWN_ROWS, float_format="{:.4g}".format, border=0))


def figures(values: Mapping[str, object]) -> str:
    def text(value: object) -> str:
        if isinstance(value, tuple):
            return ", ".join(map(text, value))
        return f"{value:.5g}" if isinstance(value, float) else escape(str(value))

    rows = (f"<tr><th>{escape(n)}</th><td>{text(v)}</td></tr>" for n, v in values.items())
    return f"<table>{''.join(rows)}</table>"
