"""Gather the site's pages in build/docs: the manual, the README, the examples and docstrings."""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path

import griffe

ROOT = Path(__file__).parents[1]
SOURCES = ROOT / "build/docs"
# Links as they are in the repository, and as they are on the site.
LINKS = {
    r"\]\(docs/": "](",
    r"\]\((?:\.\./)?CONTRIBUTING\.md": "](contributing.md",
    r"\]\(\.\./examples/(\w+)\.py": r"](examples/\1.md",
    r"\[([^]]+)\]\((?:LICENSE|CITATION\.cff)\)": r"\1",
}


class FencedDoctests(griffe.Extension):
    """Markdown would take a doctest's prompts for quotation marks."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            fenced = r"```pycon\n\g<0>\n```"
            obj.docstring.value = re.sub(r"(?m)^>>> .*(\n.+)*", fenced, obj.docstring.value)


def _names(cell: str) -> list[str]:
    return [name for code in cell.split("`")[1::2] for name in re.findall(r"^[\w.]+", code)]


def _entry(name: str, description: str) -> str:
    """A class shows the members that its row lists. The others are internal."""
    members = " ".join(description.split("`")[1::2]).split()
    return f"::: jaxcens.{name}\n    options: {{members: {members}}}\n"


def _reference() -> Iterator[tuple[str, str]]:
    """A page of docstrings for each section of the reference, whose first column has the names."""
    for section in (ROOT / "docs/reference.md").read_text("utf-8").split("\n## ")[1:]:
        title, *lines = section.splitlines()
        rows = [line.split("|")[1:3] for line in lines if line.startswith("| `")]
        entries = "\n".join(_entry(name, rest) for first, rest in rows for name in _names(first))
        yield f"api/{'-'.join(re.findall('[a-z]+', title.lower()))}.md", f"# {title}\n\n{entries}"


def _pages() -> Iterator[tuple[str, str]]:
    yield "index.md", (ROOT / "README.md").read_text("utf-8")
    yield "contributing.md", (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    for script in sorted((ROOT / "examples").glob("*.py")):
        code = script.read_text("utf-8")
        yield f"examples/{script.stem}.md", f"# `{script.name}`\n\n```python\n{code}```"
    yield from _reference()


def _linked(markdown: str) -> str:
    for pattern, replacement in LINKS.items():
        markdown = re.sub(pattern, replacement, markdown)
    return markdown


def main() -> None:
    shutil.rmtree(SOURCES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", SOURCES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    written = ((page.name, page.read_text("utf-8")) for page in (ROOT / "docs").glob("*.md"))
    for name, text in (*written, *_pages()):
        (SOURCES / name).parent.mkdir(exist_ok=True)
        (SOURCES / name).write_text(_linked(text), "utf-8")


if __name__ == "__main__":
    main()
