"""The built-in networks have nothing that a user's network lacks, and get no favours."""

import ast
import importlib
import inspect
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from built_in import EXPORTED
from numpy.testing import assert_allclose

import neurodyn as nd

PACKAGE = Path(nd.__file__).parent
by_name = dict(ids=lambda cls: cls.__name__)
tree_of = lambda path: ast.parse(Path(path).read_text(encoding="utf-8"))
relative_imports = lambda tree: [
    node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level
]


@pytest.mark.parametrize("cls", EXPORTED, **by_name)
def test_a_network_uses_only_public_names(cls):
    tree = tree_of(inspect.getfile(cls))
    for node in relative_imports(tree):
        source = importlib.import_module("." * node.level + node.module, "neurodyn.networks")
        public = nd.toolkit if source is nd.toolkit else nd
        for name in (alias.name for alias in node.names):
            assert name in public.__all__ and getattr(public, name) is getattr(source, name)
    own = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    read = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    assert not {name for name in read - own if re.match("_[a-z]", name)}


def test_few_files_know_a_particular_network():
    names, knowing = {cls.__name__ for cls in EXPORTED}, set()
    for path in PACKAGE.rglob("*.py"):
        imported = {alias.name for node in relative_imports(tree_of(path)) for alias in node.names}
        if imported & names:
            knowing.add(path.relative_to(PACKAGE).as_posix())
    users = ("circuit/", "examples/", "reproduce/", "selftest/")
    elsewhere = {path for path in knowing if not path.startswith(users)}
    assert elsewhere == {"__init__.py", "networks/__init__.py", "solving/_choice.py"}


def test_a_copy_outside_the_package_is_studied_alike(tmp_path):
    code = inspect.getsource(inspect.getmodule(nd.GradientProjection))
    code = code.replace("from ..toolkit import", "from neurodyn.toolkit import")
    code = re.sub(r"(?m)^from \.\S+ import", "from neurodyn import", code)
    (tmp_path / "mine.py").write_text(code, encoding="utf-8")
    copy = runpy.run_path(str(tmp_path / "mine.py"))["GradientProjection"]
    # Otherwise later tests of the command would find the copy under the built-in's name.
    copy.__name__ = "_Copy"
    assert not issubclass(copy, nd.GradientProjection)

    # On the line x + y = 2 the curvature is 2, so the rate is min(ρ, 2μ).
    problem = nd.Problem(lambda x: x @ x, eq=lambda x: x.sum() - 2)
    starts = np.random.default_rng(0).uniform(-2, 2, (32, 2))
    result = nd.study(copy(problem, mu=1.5, rho=5.0), starts)
    assert result.success.all() and result.lyapunov.holds
    assert_allclose(result.x, 1, atol=1e-5)
    (minimum,) = result.attractors
    assert_allclose([minimum.rate, minimum.predicted_rate], 3, rtol=0.02)
