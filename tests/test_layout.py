import ast
from graphlib import TopologicalSorter
from pathlib import Path

import lddmm_torch as lt


def test_no_modules_import_each_other_in_a_circle():
    root = Path(lt.__file__).parent
    files = {".".join((root.name, *p.relative_to(root).with_suffix("").parts)): p for p in root.rglob("*.py")}
    files = {name.removesuffix(".__init__"): path for name, path in files.items()}

    def imported(path):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module in files:
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                yield from (name if name in files else node.module for name in names)

    graph = {name: set(imported(path)) for name, path in files.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(files)
