"""One HTML page that needs no other file. All text in it is escaped."""

import base64
import io
from collections.abc import Sequence
from html import escape
from importlib import metadata

from matplotlib.figure import Figure

from jaxrisk.cli._job import Display, Picture
from jaxrisk.cli._terminal import spell
from jaxrisk.io.internal import RESULTS_FORMAT, Context, decode, sha256

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2733; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h2 { border-bottom: 1px solid #c9d2dc; margin-top: 2.5rem; }
h3, figcaption { font-size: 1rem; font-weight: 600; margin: 1.5rem 0 .4rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e4e9ee; }
.text { text-align: left; }
.wide, pre { overflow-x: auto; }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr));
         gap: 0 2rem; }
figure { margin: 0; }
img { width: 100%; max-width: 40rem; }
pre { background: #f4f6f8; padding: 1rem; font-size: 13px; }
.note { background: #fff4d6; padding: .5rem 1rem; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def report(
    context: Context,
    description: Sequence[str],
    notes: Sequence[str],
    displays: Sequence[Display],
    pictures: Sequence[Picture],
) -> str:
    title = escape(f"jaxrisk report: {context.file.name}")
    hashes = [(str(path), sha256(path)) for path in context.inputs]
    lines = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n<h1>{title}</h1>",
        f"<p>{'<br>'.join(map(escape, description))}</p>",
        *(f'<p class="note">{escape(note)}</p>' for note in notes),
        "<h2>Results</h2>",
        *map(_table, displays),
        '<h2>Plots</h2>\n<div class="plots">',
        *map(_figure, pictures),
        "</div>\n<h2>Assumptions</h2>",
        f"<pre>{escape(decode(context.file.read_bytes(), context.file))}</pre>",
        _table(Display("Inputs", ["file", "SHA-256"], hashes)),
        f"<p>jaxrisk {metadata.version('jaxrisk')}, format {RESULTS_FORMAT}</p>\n</html>\n",
    ]
    return "\n".join(lines)


def _table(display: Display) -> str:
    columns = range(len(display.header))
    is_text = [any(isinstance(row[column], str) for row in display.rows) for column in columns]
    styles = [' class="text"' * flag for flag in is_text]

    def line(tag: str, cells: Sequence[object]) -> str:
        pairs = zip(styles, cells, strict=True)
        return "<tr>" + "".join(f"<{tag}{s}>{escape(spell(x))}</{tag}>" for s, x in pairs) + "</tr>"

    rows = "\n".join([line("th", display.header), *(line("td", row) for row in display.rows)])
    return f'<h3>{escape(display.title)}</h3>\n<div class="wide"><table>\n{rows}\n</table></div>'


def _figure(picture: Picture) -> str:
    figure, title = Figure(figsize=(5.6, 3.6), layout="constrained"), escape(picture.title)
    try:
        picture.draw(ax=figure.subplots())
    except ValueError as error:
        body = f'<p class="note">Not drawn: {escape(str(error))}</p>'
    else:
        figure.savefig(drawn := io.BytesIO(), format="svg", metadata={"Date": None})
        source = base64.b64encode(drawn.getvalue()).decode()
        body = f'<img alt="{title}" src="data:image/svg+xml;base64,{source}">'
    return f"<figure><figcaption>{title}</figcaption>{body}</figure>"
