"""The README, the manual and the notebooks, run as they are written."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from built_in import EXPORTED

import neurodyn as nd

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
blocks = lambda page, kind: re.findall(
    rf"(?s)```{kind}\n(.*?)```", page.read_text(encoding="utf-8")
)
by_name = dict(ids=lambda path: path.name)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], **by_name)
def test_the_code_runs(page, request, tmp_path, command):
    """The examples hold their own assertions."""
    code = "\n".join(blocks(page, "python"))
    if "circuit.run" in code:
        request.getfixturevalue("ngspice")
    (tmp_path / "bowl.py").write_text(code, encoding="utf-8")
    assert "nd" in runpy.run_path(str(tmp_path / "bowl.py"))
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("neurodyn ") and line != "neurodyn selftest":
            assert command(*shlex.split(line)[1:])[0] == 0, line


@pytest.mark.slow
@pytest.mark.sample(7)
@pytest.mark.parametrize(
    "line", re.findall(r"`neurodyn (?!selftest)(\w[^`]*)` \|", PAGES[0].read_text(encoding="utf-8"))
)
def test_the_readmes_commands(line, command, ngspice):
    """`tests/selftest` runs the self-test."""
    assert command(*(ROOT / word if "/" in word else word for word in line.split()))[0] == 0


@pytest.mark.slow
@pytest.mark.sample(5)
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), **by_name)
def test_the_notebook_runs_and_shows_its_pictures(path, tmp_path, ngspice, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    assert "image/png" in path.read_text(encoding="utf-8") and path.stat().st_size < 400_000
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=str(tmp_path), timeout=500)
    assert "image/png" in nbformat.writes(notebook)


def test_the_reference_is_current():
    fresh = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["reference"]()
    assert (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == fresh, "run docs/make_api.py"


def test_links_statuses_and_networks():
    text = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text[page.name]):
            assert (page.parent / target).exists(), (page, target)
    assert all(f"| `{status}` |" in text["statuses.md"] for status in nd.STATUSES)
    assert all(f"| `{cls.__name__}`" in text["networks.md"] for cls in EXPORTED)
