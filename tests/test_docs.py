import re
from pathlib import Path

import pytest
import yaml

from tests import public_docstrings, public_surface
from tests.test_tutorials import TUTORIALS

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [*sorted(ROOT.glob("*.md")), *MANUAL]
# A comment `<!-- not run: reason -->` on the line before a snippet keeps it from running here.
SNIPPET = re.compile(r"(?<!-->\n)^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if SNIPPET.search(page.read_text()) and page not in TUTORIALS],
    ids=lambda page: page.name,
)
def test_snippets_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for snippet in SNIPPET.findall(page.read_text()):
        exec(compile(snippet, str(page), "exec"), names)
    assert len(names) > 2


def test_links_lead_somewhere():
    broken = []
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            headings = (
                re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                if anchor and target.exists()
                else []
            )
            anchors = [
                re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert broken == []


def test_the_index_lists_every_page():
    index = ROOT / "docs/index.md"
    links = [f"({page.relative_to(index.parent).as_posix()})" for page in MANUAL if page != index]
    assert [link for link in links if link not in index.read_text()] == []


def test_commands_have_the_flags_that_the_pages_give_them():
    known = dict(public_surface._commands())
    unknown = []
    checked = 0
    for page in PAGES:
        for line in re.findall(r"(?:^|`)(f0 [a-z][^`#\n]*)", page.read_text(), re.MULTILINE):
            words = line.split()
            facts = known.get(" ".join(words[:3])) or known[" ".join(words[:2])]
            flags = {"--help", *(fact.split()[0] for fact in facts)}
            if words[:3] != ["f0", "car", "bridge"]:  # it passes its flags on
                used = {word for word in words if word.startswith("--")}
                unknown += [f"{page.name}: {line}" for _ in used - flags]
                checked += len(used)
    assert checked > 50 and unknown == []


def test_the_pages_on_the_code_name_only_files_and_folders_that_exist():
    files = [path.as_posix() for top in ("f0_*", "tests") for path in ROOT.glob(f"{top}/**/*.*")]
    text = (ROOT / "docs/architecture.md").read_text() + (ROOT / "CONTRIBUTING.md").read_text()
    named = re.findall(r"`([\w/]+(?:\.py|/))[`:]", text)
    assert len(named) > 50
    assert [
        name
        for name in set(named) - {"benchmarks/"}
        if not any(f"/{name}" in file for file in files)
    ] == []


@pytest.mark.parametrize("module", public_surface.MODULES)
def test_every_public_module_is_in_the_reference(module):
    assert any(f"<!-- exports {module} -->" in page.read_text() for page in MANUAL)


def test_docstrings_describe_every_public_argument():
    assert public_docstrings.undescribed() == []


def test_the_citation_and_the_changelog_have_the_packages_version():
    version = yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"]
    assert f"\nversion = {version}\n" in (ROOT / "setup.cfg").read_text()
    assert f"\n## {version}\n" in (ROOT / "CHANGELOG.md").read_text()
