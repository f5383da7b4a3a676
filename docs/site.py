"""MkDocs hooks that make a site of pages which are written to be read in the repository.

The README becomes the home page, the public names a reference, and each example a page. Equations become
MathML, so the site loads nothing from elsewhere.
"""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import dtprob

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted(ROOT.glob("examples/**/*.py"))


def _reference() -> str:
    sections = [
        f"## {module.__name__}\n\n"
        + "\n\n".join(
            f"::: {module.__name__}.{name}" for name in module.__all__ if callable(getattr(module, name))
        )
        for module in (dtprob, dtprob.distributions, dtprob.inference)
    ]
    return "\n\n".join(["# Classes and functions", *sections])


def on_config(config: Any) -> None:
    config.nav.append({"Examples": [f"{path.relative_to(ROOT).as_posix()}.md" for path in EXAMPLES]})


def on_files(files: Any, config: Any) -> None:
    home = (
        (ROOT / "README.md")
        .read_text()
        .replace("](docs/", "](")
        .replace("](examples)", "](parts.md#examples)")
    )
    pages = {"index.md": home, "reference.md": _reference()}
    for path in EXAMPLES:
        pages[f"{path.relative_to(ROOT).as_posix()}.md"] = (
            f"# {path.name}\n\n```python\n{path.read_text()}```"
        )
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))


def on_page_markdown(markdown: str, **_: Any) -> str:
    def as_mathml(block: re.Match[str]) -> str:
        formula = convert(block[1].replace("{aligned}", "{align*}"), display="block")
        # Chromium does not follow MathML's own alignment of columns.
        return (
            "<div>"
            + re.sub(r'columnalign="(\w+)"', r'\g<0> style="text-align: -webkit-\1"', formula)
            + "</div>"
        )

    markdown = re.sub(r"\]\(\.\./(examples/\S+\.py)\)", r"](\1.md)", markdown)
    return re.sub(r"```math\n(.*?)```", as_mathml, markdown, flags=re.DOTALL)
