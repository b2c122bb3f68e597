"""The code blocks of the README and the docs."""

import re

from tests.support.workers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, heading=None):
    """Each block's language and code; with a heading, those of that section alone."""
    text = (ROOT / page).read_text("utf-8")
    if heading is not None:
        text = text.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"^```(\w+)\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)


def local_python(page):
    """The page's Python that runs on one machine. Other blocks begin by saying where they run."""
    codes = (code for language, code in blocks(page) if language == "python")
    return "\n".join(code for code in codes if not code.startswith("# on "))
