"""The manual agrees with the package and with itself. `test_examples` runs its code."""

import ast
import importlib
import re
from collections import defaultdict

import pytest

import cpjax
from tests.support import ROOT, blocks

TUTORIALS = {
    "new-likelihood.md": "weibull.py",
    "new-move.md": "split_merge.py",
    "new-model.md": "drift.py",
}

LINK = r"\]\(([\w./-]*)#?([\w-]*)\)"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(("page", "example"), TUTORIALS.items())
def test_a_tutorial_shows_its_file_and_imports_only_public_names(page, example):
    code = (ROOT / "examples" / example).read_text()
    assert blocks(ROOT / "docs" / page, "python")[0] == code
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("cpjax"):
            public = importlib.import_module(node.module).__all__
            assert {name.name for name in node.names} <= set(public)
        assert not (isinstance(node, ast.Attribute) and node.attr.startswith("_"))


@pytest.mark.parametrize("example", ["split_merge.py", "weibull.py"])
def test_a_new_move_or_likelihood_is_at_most_30_lines(example):
    assert len((ROOT / "examples" / example).read_text().splitlines()) <= 30


def test_the_kernels_page_shows_its_file():
    code = (ROOT / "examples/window_adaptation.py").read_text()
    assert blocks(ROOT / "docs/kernels.md", "py") == [code]


def test_nothing_advises_installing_cpjax_by_name():
    """The name on PyPI is not this project's."""
    files = [*PAGES, *(ROOT / "cpjax").rglob("*.py")]
    assert not [path for path in files if re.search(r"install\W+cpjax", path.read_text())]


def test_the_changelog_begins_with_this_version_and_has_each_once():
    versions = re.findall(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text(), re.M)
    assert (versions[0], len(set(versions))) == (cpjax.__version__, len(versions))


def test_the_pages_links_lead_somewhere():
    links = [(path, *link) for path in PAGES for link in re.findall(LINK, path.read_text())]
    assert len(links) > 100
    for path, file, anchor in links:
        linked = path.parent / file if file else path
        assert linked.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_reference_lists_exactly_the_public_names():
    listed, page = defaultdict(set), (ROOT / "docs" / "reference.md").read_text()
    for module, names in re.findall(r"^\| `(cpjax[\w.]*)` \| (.*?) \|", page, re.M):
        listed[module] |= set(re.findall(r"`(\w+)`", names))
    assert len(listed) > 10
    for module, names in listed.items():
        assert names == set(importlib.import_module(module).__all__)


def test_every_citation_is_in_the_bibliography():
    entries = re.findall(r"^- (.*?)\((\d{4})\)", (ROOT / "docs/bibliography.md").read_text(), re.M)
    files = [*(ROOT / "docs").glob("*.md"), *(ROOT / "cpjax").rglob("*.py")]
    text = " ".join(path.read_text() for path in files if path.name != "bibliography.md")
    cited = set(re.findall(r"([A-Z][a-z]+)(?:'s| et al\.)? \((\d{4})\)", " ".join(text.split())))
    assert len(cited) > 20
    assert not [
        (name, year)
        for name, year in cited
        if not any(name in authors and year == dated for authors, dated in entries)
    ]
