"""A MkDocs hook that generates the front page, the reference and the page of commands.

The README is the front page, and the changelog is copied in too. The reference has a page for each
module in the table of reference.md, with its names in the order of that table.
"""

import contextlib
import functools
import importlib
import io
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from cpjax import cli

DOCS = Path(__file__).parents[1]

_ROW = re.compile(r"^\| `(cpjax[\w.]*)` \| (.*?) \|", re.M)
_NAME = re.compile(r"`(\w+)`")


@functools.cache
def _exports() -> dict[str, list[str]]:
    """The public names of each module."""
    names: dict[str, list[str]] = {}
    for module, cell in _ROW.findall((DOCS / "reference.md").read_text()):
        names.setdefault(module, []).extend(_NAME.findall(cell))
    return names


def _value(module: str, name: str) -> object:
    return getattr(importlib.import_module(module), name)


@functools.cache
def _homes() -> dict[tuple[str, int], str]:
    """By name and identity, the path of each public object in the first module to export it."""
    homes: dict[tuple[str, int], str] = {}
    for module, names in _exports().items():
        for name in names:
            homes.setdefault((name, id(_value(module, name))), f"{module}.{name}")
    return homes


def _home(module: str, name: str) -> str:
    """The path under which a name is described."""
    return _homes()[name, id(_value(module, name))]


def _entry(path: str) -> str:
    """The directive for one name. A class links to a public base, and does not repeat it."""
    module, _, name = path.rpartition(".")
    bases = getattr(_value(module, name), "__mro__", ())[1:]
    base = next((each for each in bases if (each.__name__, id(each)) in _homes()), None)
    if base is None:
        return f"::: {path}"
    between = [member for each in bases[: bases.index(base)] for member in vars(each)]
    inherited = sorted({member for member in between if not member.startswith("_")})
    home = _homes()[base.__name__, id(base)]
    return (
        f"::: {path}\n    options: {{inherited_members: {inherited}}}\n\n"
        f"`{name}` also has the members of [`{base.__name__}`][{home}]."
    )


def _module_page(module: str) -> str:
    homes = {name: _home(module, name) for name in _exports()[module]}
    own = [home for name, home in homes.items() if home == f"{module}.{name}"]
    links = [f"[`{name}`][{home}]" for name, home in homes.items() if home not in own]
    parts = [f"# {module}", importlib.import_module(module).__doc__ or ""]
    if links:
        parts.append(f"It also exports {', '.join(links)}.")
    return "\n\n".join([*parts, *map(_entry, own)])


def _output(*arguments: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        cli.main(arguments)
    return f"```text\n{text.getvalue()}```"


def _commands_page() -> str:
    overview = _output("--help")
    commands = re.findall(r"^    (\w+) ", overview, re.M)
    sections = (f"## cpjax {name}\n\n{_output(name, '--help')}" for name in commands)
    return "\n\n".join(["# Command line", overview, *sections])


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the generated pages."""
    pages = {"commands.md": _commands_page()}
    for path, name in (("index.md", "README.md"), ("CHANGELOG.md", "CHANGELOG.md")):
        pages[path] = (DOCS.parent / name).read_text().replace("](docs/", "](")
    pages |= {f"api/{module}.md": _module_page(module) for module in _exports()}
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Link the names in the table of reference.md, which stay plain in the file itself."""
    if page.file.src_uri != "reference.md":
        return markdown

    def linked_row(row: re.Match[str]) -> str:
        module = row[1]
        names = _NAME.sub(lambda name: f"[{name[0]}][{_home(module, name[1])}]", row[2])
        return f"| [`{module}`](api/{module}.md) | {names} |"

    return _ROW.sub(linked_row, markdown)
