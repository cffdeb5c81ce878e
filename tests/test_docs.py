"""The README, the manual and the notebooks, run as they are written."""

import inspect
import re
import runpy
import shlex
from pathlib import Path

import pytest
from built_in import EXPORTED

import neurodyn as nd

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
read = lambda path: path.read_text(encoding="utf-8")
blocks = lambda page, kind: re.findall(rf"(?s)```{kind}\n(.*?)```", read(page))
by_name = dict(ids=lambda path: path.name)


def prose(page, keep_spans=False):
    """The page without its code."""
    text = re.sub(r"(?s)```.*?```", "", read(page))
    return text if keep_spans else re.sub(r"`[^`\n]*`", "", text)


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
@pytest.mark.parametrize("path", NOTEBOOKS, **by_name)
def test_the_notebook_runs_and_shows_its_pictures(path, tmp_path, ngspice, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    assert "image/png" in path.read_text(encoding="utf-8") and path.stat().st_size < 400_000
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=str(tmp_path), timeout=500)
    assert "image/png" in nbformat.writes(notebook)


@pytest.mark.filterwarnings("ignore:::sphinx")
def test_the_reference_has_the_public_names_and_no_internal_ones(tmp_path):
    """Only this page is built, and not as HTML. `.ci/run` builds the whole site."""
    sphinx = pytest.importorskip("sphinx.application", reason="the extra `docs` is not installed")
    overrides = dict(root_doc="api", include_patterns=["api.md"])
    docs, built = ROOT / "docs", tmp_path / "built"
    app = sphinx.Sphinx(docs, docs, built, built, "dummy", overrides, status=None, warning=None)
    app.builder.read()
    listed = {name for name, entry in app.env.domains["py"].objects.items() if not entry.aliased}

    submodules = [item for name in nd.__all__ if inspect.ismodule(item := getattr(nd, name))]
    public = {f"{m.__name__}.{name}" for m in (nd, *submodules) for name in m.__all__}
    assert public <= listed
    # All else is a member of a public class.
    members = listed - public - {"neurodyn"}
    assert {name.rpartition(".")[0] for name in members} <= public
    assert {"neurodyn.Study.to_csv", "neurodyn.AbstractNetwork.lyapunov"} <= members
    assert "Internal:" not in app.env.get_doctree("api").astext()


def anchors(page):
    """Those that GitHub gives the page's headings."""
    titles = re.findall(r"(?m)^#+ (.*)", prose(page, keep_spans=True))
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def test_links_reach_their_files_and_headings():
    """The site's build checks its own links, but it holds neither the README nor the notebooks."""
    for page in [*PAGES, *NOTEBOOKS]:
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", prose(page)):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            assert not anchor or anchor in anchors(target), (page.name, path, anchor)


def test_the_mathematics_also_renders_on_github():
    r"""There Markdown takes `*` and escapes such as `\|` first, and `\operatorname` is refused.

    Write `\star`, `\lVert`, `\lbrace`, `\quad` and `\mathrm`.
    """
    for page in PAGES:
        for formula in re.findall(r"\$\$[^$]+\$\$|\$[^$]+\$", prose(page)):
            assert not re.search(r"\*|\\[^a-zA-Z ]|\\operatorname", formula), (page.name, formula)


def test_every_status_and_network_has_its_row():
    statuses, networks = (read(ROOT / "docs" / name) for name in ("statuses.md", "networks.md"))
    assert all(f"| `{status}` |" in statuses for status in nd.STATUSES)
    assert all(f"| `{cls.__name__}`" in networks for cls in EXPORTED)
