"""What MkDocs needs in order to build a site from pages that are written to be read as Markdown."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# Room for code of 100 columns. On a narrower screen it wraps, where the theme would cut it off.
STYLE = "<style>.md-grid{max-width:74rem} .md-typeset pre>code{white-space:pre-wrap}</style>"


def on_files(files, config):
    """The README is the first page. Other files that pages link to keep their paths."""
    linked = [ROOT / "networks/README.md", ROOT / "CITATION.cff", ROOT / "LICENSE"]
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for path in (*linked, *ROOT.glob("notebooks/*.ipynb")):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    """In the site, the folder docs is the root."""
    if page.file.src_uri == "networks/README.md":
        return markdown.replace("](../docs/", "](../")
    return re.sub(r"\]\((docs/|\.\./)", "](", markdown)


def on_page_content(content, **_):
    """Browsers typeset MathML by themselves, so the site needs no script for it, and no network."""

    def typeset(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return STYLE + FORMULA.sub(typeset, content)
