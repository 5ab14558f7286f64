"""The pieces that the page is made of. Text is escaped; only `body` and `html` arguments go in as they are."""

import base64
from collections.abc import Iterable
from html import escape

from torchmanifold.plots._rendering import Picture

# Every rule is scoped, so that a notebook's own style is left alone.
STYLE = """
.tm { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 1280px; margin: 0 auto;
      padding: 0.5rem 1rem 1.5rem; overflow-wrap: anywhere; }
.tm h1 { font-size: 1.35rem; margin: 0.4rem 0 0; }
.tm h2 { font-size: 1rem; margin: 0.9rem 0 0.2rem; }
.tm ul { margin: 0.2rem 0; padding-left: 1.1rem; }
.tm li { margin: 0.3rem 0; }
.tm .first { display: flex; flex-wrap: wrap; gap: 0.75rem 2rem; margin-bottom: 1rem; }
.tm .first > div { flex: 1 1 320px; max-width: 46rem; }
.tm .first > figure { flex: 2.4 1 640px; min-width: 0; }
.tm .doubts h2 { color: #b3261e; }
.tm .doubts li { font-size: 14px; }
.tm .table { overflow-x: auto; margin-top: 0.5rem; }
.tm table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px; overflow-wrap: normal; }
.tm th, .tm td { padding: 0.15rem 0.6rem; text-align: right; border-bottom: 1px solid #e4e4e4; white-space: nowrap; }
.tm th { vertical-align: bottom; white-space: normal; font-weight: normal; color: #555; }
.tm th:first-child, .tm td:first-child { text-align: left; padding-left: 0; }
.tm figure { margin: 0.75rem 0; }
.tm .panels { display: grid; gap: 0.5rem 1rem; align-items: start;
              grid-template-columns: repeat(auto-fill, minmax(min(100%, 310px), 1fr)); }
.tm .first .panels { grid-template-columns: repeat(auto-fit, minmax(min(100%, 310px), 1fr)); }
.tm img { width: 100%; max-width: 520px; height: auto; }
.tm figcaption, .tm .quiet { color: #555; font-size: 13.5px; margin: 0.2rem 0; }
.tm details { border-top: 1px solid #ddd; }
.tm details details { margin-left: 1rem; }
.tm summary { cursor: pointer; padding: 0.5rem 0; font-weight: 600; }
.tm pre { white-space: pre-wrap; font-size: 13px; }
"""


def document(body: str) -> str:
    """A whole page, whose security policy forbids scripts and the network."""
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; """
        """style-src 'unsafe-inline'">"""
        f"<title>torchmanifold report</title><style>body {{ margin: 0; }}{STYLE}</style></head>"
        f'<body><div class="tm"><h1>torchmanifold report</h1>{body}</div></body></html>\n'
    )


def fragment(body: str) -> str:
    """HTML to embed in a notebook."""
    # The two further classes keep a notebook from reading a name such as $x$ as mathematics.
    return f'<style>{STYLE}</style><div class="tm tex2jax_ignore mathjax_ignore">{body}</div>'


def figures(drawn: Iterable[Picture], section: str) -> str:
    """The pictures of one section, each with its panels embedded and its caption below."""
    parts = []
    for picture in (picture for picture in drawn if picture.section == section):
        images = "".join(
            f'<img alt="{escape(name)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
            for name, png in picture.panels
        )
        caption = f"<figcaption>{escape(picture.sentence)}</figcaption>"
        parts.append(f'<figure><div class="panels">{images}</div>{caption}</figure>')
    return "".join(parts)


def heading(text: str) -> str:
    """A small heading."""
    return f"<h2>{escape(text)}</h2>"


def quiet(text: str) -> str:
    """A paragraph in small grey type."""
    return f'<p class="quiet">{escape(text)}</p>'


def bullets(texts: Iterable[str]) -> str:
    """A list, or nothing if there are no texts. No line breaks between a value and its error."""
    items = "".join(f"<li>{escape(text).replace(' ± ', '&nbsp;±&nbsp;')}</li>" for text in texts)
    return f"<ul>{items}</ul>" if items else ""


def verbatim(text: str) -> str:
    """Text that keeps its lines and its spaces."""
    return f"<pre>{escape(text)}</pre>"


def folded(title: str, html: str, is_open: bool = False) -> str:
    """A section that opens when its title is clicked, or nothing if it is empty."""
    if not html:
        return ""
    return f"<details{' open' if is_open else ''}><summary>{escape(title)}</summary>{html}</details>"
