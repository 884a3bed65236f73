import ast
from pathlib import Path

import pytest

import lightning_ssag

ROOT = Path(lightning_ssag.__file__).parent
FORBIDDEN = {
    "optim": ("lightning.", "lightning_ssag.data", "lightning_ssag.training", "lightning_ssag.cli"),
    "variance": ("lightning.", "lightning_ssag.data", "lightning_ssag.training", "lightning_ssag.cli"),
    "data": ("lightning_ssag.training", "lightning_ssag.cli"),
    "training": ("lightning_ssag.cli",),
}


def test_every_public_name_loads_and_is_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in lightning_ssag.__all__:
        assert getattr(lightning_ssag, name).__name__ == name
        assert f"`{name}" in reference


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_imports_run_one_way(layer):
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / layer).rglob("*.py")]
    imported = {node.module for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    assert imported and not [name for name in imported if name.startswith(FORBIDDEN[layer])]
