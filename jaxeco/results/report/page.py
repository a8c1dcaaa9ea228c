"""The pieces of an HTML page. Each escapes the text that it is given, and none runs a script."""

import base64
import html
import io
from collections.abc import Iterable
from pathlib import Path
from typing import NewType

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from jaxeco.data.summaries import number
from jaxeco.io.names import label
from jaxeco.io.writing import drafting

Html = NewType("Html", str)

_MOST_ROWS, _MOST_COLUMNS, _FOLDED = 500, 60, 30
_MOST_POINTS = 300  # a line with more is drawn as pixels
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62em;
  margin: 2em auto; padding: 0 1em; overflow-wrap: break-word; }
h1 { line-height: 1.2; margin-bottom: .2em; }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.8em; }
h3 { font-size: 1em; margin: 1.4em 0 .3em; }
h2, h3 { break-after: avoid; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; font-size: .9em; font-variant-numeric: tabular-nums; }
th, td { padding: .2em .7em; text-align: left; vertical-align: top; }
thead th { border-bottom: 1px solid #888; }
tbody th { font-weight: normal; }
.long tbody th { min-width: 15em; }
.long td:last-child:not(.number) { min-width: 6em; }
tbody tr:nth-child(even) { background: #f4f6f8; }
.number { text-align: right; white-space: nowrap; }
.warnings { background: #fff4e5; border-left: 4px solid #d55e00; padding: .6em 1em .6em 2em; }
.note, figcaption { color: #555; font-size: .9em; }
figure { margin: 1.5em 0; break-inside: avoid; }
img { max-width: 100%; height: auto; }
summary { cursor: pointer; color: #0072b2; }
"""


def element(tag: str, text: object, kind: str = "") -> Html:
    attribute = f' class="{kind}"' if kind else ""
    return Html(f"<{tag}{attribute}>{html.escape(str(text))}</{tag}>")


def note(text: str) -> Html:
    return element("p", text, "note")


def bullets(items: Iterable[str], kind: str = "plain") -> Html:
    return Html(f'<ul class="{kind}">{"".join(element("li", each) for each in items)}</ul>')


def table(frame: pd.DataFrame | pd.Series, *, index: bool = True) -> Html:
    """A long table is folded, and one that is too long to read is cut, with a note."""
    whole, headed = pd.DataFrame(frame), frame.ndim == 2
    shown = whole.iloc[:_MOST_ROWS, :_MOST_COLUMNS]
    kinds = [("number" if not headed or each.kind in "iuf" else "") for each in shown.dtypes]
    corner = ", ".join(str(name) for name in shown.index.names if name is not None)
    head = [element("th", name, kind) for name, kind in zip(shown.columns, kinds, strict=True)]
    lines = [f"<thead><tr>{element('th', corner) * index}{''.join(head)}</tr></thead>"] * headed
    lines.append("<tbody>")
    for name, *values in shown.itertuples():
        cells = (element("td", number(x), kind) for x, kind in zip(values, kinds, strict=True))
        lines.append(f"<tr>{element('th', label(name)) * index}{''.join(cells)}</tr>")
    long = " long" if any(len(label(name)) > 18 for name in shown.index) else ""
    text = f'<div class="wide{long}"><table>\n' + "\n".join(lines) + "\n</tbody></table></div>"
    if len(shown) > _FOLDED:
        text = f"<details>{element('summary', f'Show {len(shown):,} rows')}{text}</details>"
    if shown.shape != whole.shape:
        text += note(
            f"These are the first {len(shown):,} of {len(whole):,} rows, and "
            f"{shown.shape[1]:,} of {whole.shape[1]:,} columns."
        )
    return Html(text)


def picture(figure: Figure, caption: str) -> Html:
    """As an image, in which nothing can run. Its text is left to the browser's own fonts."""
    for ax in figure.axes:
        for line in ax.lines:
            line.set_rasterized(len(line.get_xydata()) > _MOST_POINTS)  # type: ignore[arg-type]
        for each in ax.collections:
            each.set_rasterized(len(each.get_paths()) > _MOST_POINTS)
    drawn = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.image_inline": True}):
        figure.savefig(drawn, format="svg", dpi=150, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(drawn.getvalue()).decode()
    image = f'<img src="{source}" alt="{html.escape(caption)}">'
    return Html(f"<figure>{image}{element('figcaption', caption)}</figure>")


def document(title: str, body: Iterable[Html]) -> Html:
    head = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        element("title", title),
        f"<style>{_STYLE}</style>\n</head>\n<body>",
        element("h1", title),
    ]
    return Html("\n".join([*head, *body, "</body>\n</html>\n"]))


def save(path: Path, page: Html) -> None:
    with drafting(path) as draft:
        draft.write_bytes(page.encode("utf-8", "replace"))
