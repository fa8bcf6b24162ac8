"""MkDocs hooks that add the pages drawn from elsewhere: the README, the examples and docstrings."""

import re
from collections.abc import Iterator
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
# Links as they are in the repository, and as they are on the site.
LINKS = {
    r"\]\(docs/": "](",
    r"\]\((?:\.\./)?CONTRIBUTING\.md": "](contributing.md",
    r"\]\(\.\./examples/(\w+)\.py": r"](examples/\1.md",
    r"\[([^]]+)\]\((?:LICENSE|CITATION\.cff)\)": r"\1",
}
_NAME = re.compile(r"`([\w.]+)")


class FencedDoctests(griffe.Extension):
    """Markdown would take a doctest's prompts for quotation marks."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            fenced = r"```pycon\n\g<0>\n```"
            obj.docstring.value = re.sub(r"(?m)^>>> .*(\n.+)*", fenced, obj.docstring.value)


def _reference() -> Iterator[tuple[str, str]]:
    """A page of docstrings for each section of the reference, whose first column has the names."""
    for section in (ROOT / "docs/reference.md").read_text("utf-8").split("\n## ")[1:]:
        title, *lines = section.splitlines()
        cells = " ".join(line.split("|")[1] for line in lines if line.startswith("| `"))
        names = _NAME.findall(re.sub(r"`\(.*?\)`", "", cells).replace("` ", " "))
        entries = "\n".join(f"::: jaxcens.{name}" for name in names)
        yield f"api/{'-'.join(re.findall('[a-z]+', title.lower()))}.md", f"# {title}\n\n{entries}"


def _pages() -> Iterator[tuple[str, str]]:
    yield "index.md", (ROOT / "README.md").read_text("utf-8")
    yield "contributing.md", (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    for script in sorted((ROOT / "examples").glob("*.py")):
        code = script.read_text("utf-8")
        yield f"examples/{script.stem}.md", f"# `{script.name}`\n\n```python\n{code}```"
    yield from _reference()


def on_files(files: Files, config: MkDocsConfig) -> None:
    for path, text in _pages():
        files.append(File.generated(config, path, content=text))


def on_page_markdown(markdown: str, **_: object) -> str:
    for pattern, replacement in LINKS.items():
        markdown = re.sub(pattern, replacement, markdown)
    return markdown
