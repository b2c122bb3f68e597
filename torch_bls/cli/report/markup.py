"""The page's HTML. Every string is escaped here, except those that are named as markup."""

from collections.abc import Iterable, Sequence
from html import escape

from torch_bls.cli.terminal import printable

# Should any markup get through, the browser still runs nothing and fetches nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2530; background: #f3f5f8;
       max-width: 1120px; margin: 0 auto; padding: 16px; overflow-wrap: anywhere }
h1 { font-size: 22px; margin: 4px 0 14px }
h2 { font-size: 16px; margin: 0 0 4px }
p { color: #55606d; font-size: 13px; margin: 0 0 10px }
main { display: grid; gap: 14px;
       grid-template-columns: repeat(auto-fit, minmax(min(440px, 100%), 1fr)) }
section { background: white; border: 1px solid #dde2e8; border-radius: 6px; padding: 14px;
          min-width: 0 }
section:has(figure) { grid-column: 1 / -1 }
svg { display: block; max-width: 100%; height: auto; margin: auto }
table { border-collapse: collapse; width: 100%; margin-top: 10px }
th, td { padding: 3px 8px; border-bottom: 1px solid #e8ecf0; text-align: right }
th, td + td { white-space: nowrap }
th:first-child, td:first-child { text-align: left }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 4px 16px; margin: 8px 0 }
dt { font-weight: 600 }
dd { margin: 0 }
figure { display: inline-block; vertical-align: top; width: 160px; margin: 6px; font-size: 12px }
img { width: 112px; height: 112px; object-fit: contain; image-rendering: pixelated }
"""


def document(title: str, sections_markup: Iterable[str]) -> str:
    sections = "\n".join(sections_markup)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{_text(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{_text(title)}</h1>
<main>
{sections}
</main>
</body>
</html>
"""


def section(heading: str, explanation: str, body_markup: str = "") -> str:
    return f"<section><h2>{_text(heading)}</h2><p>{_text(explanation)}</p>{body_markup}</section>"


def facts(texts_by_name: dict[str, str]) -> str:
    items = [_element("dt", name) + _element("dd", text) for name, text in texts_by_name.items()]
    return f"<dl>{''.join(items)}</dl>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["".join(_element("th", name) for name in header)]
    lines += ["".join(_element("td", cell) for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def picture(address: str, caption_lines: Iterable[str]) -> str:
    caption = "".join(_element("div", line) for line in caption_lines)
    image = f'<img src="{escape(address)}" alt="An image that the model got wrong">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{_text(text)}</{tag}>"


def _text(text: str) -> str:
    return escape(printable(text))
