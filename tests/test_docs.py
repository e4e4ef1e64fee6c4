"""The documentation is executable, and the layers of the code import one way."""

import ast
import re

import pytest
from support import ROOT

import kktsolve as kkt

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
@pytest.mark.costly
def test_code_blocks_run(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {}
    for block in blocks(page):
        exec(block, names)
        assert names["result"].converged


@pytest.mark.serial
def test_the_first_example_is_short_and_links_resolve():
    assert len(blocks(PAGES[0])[0].splitlines()) <= 15
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.serial
def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text()
    for name in kkt.__all__:
        assert getattr(kkt, name).__doc__ and f"`{name}" in reference


OPTIMISER = {"errors", "linalg", "methods", "model", "penalty", "run"}
MAY_IMPORT = {
    "kktsolve/linalg": {"errors", "linalg"},
    "kktsolve/fullspace": OPTIMISER | {"fullspace"},
    "kktsolve/reduced": OPTIMISER | {"reduced"},
    "preconditioners": OPTIMISER | {"fullspace", "preconditioners"},
    "kktsolve/formulation": {"errors", "extras", "formulation", "linalg", "model", "result", "trajectory", "firedrake"},
    "problems": {"firedrake", "problems"},
}


@pytest.mark.serial
@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    for path in (ROOT / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            modules = (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [a.name for a in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            for parts in (module.split(".") for module in modules):
                if parts[0] in ("firedrake", "ufl") or (parts[0] == "kktsolve" and len(parts) > 1):
                    assert (parts[1] if parts[0] == "kktsolve" else "firedrake") in MAY_IMPORT[layer], path
