"""A folder reads another only through the list in that folder's `__init__`."""

import ast
from pathlib import Path

import neurodyn as nd

PACKAGE = Path(nd.__file__).parent
# What these list is public for ever, so they cannot list their helpers.
PUBLIC = {"circuit", "examples", "plot", "portfolio"}


def private_imports(path):
    here = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level and node.module:
            *folder, module = (*here[: len(here) - node.level + 1], *node.module.split("."))
            outside = tuple(folder) != here[: len(folder)]
            if module.startswith("_") and outside and folder[0] not in PUBLIC:
                yield f"{path.relative_to(PACKAGE)}: {node.module}"


def test_no_folder_imports_anothers_private_module():
    # The toolkit is a part of `networks/`, whose files import it.
    paths = set(PACKAGE.rglob("*.py")) - {PACKAGE / "toolkit.py"}
    assert not [found for path in sorted(paths) for found in private_imports(path)]
