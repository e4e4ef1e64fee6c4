"""The layers of the code import one way, and only one file knows Firedrake's internals."""

import ast
import configparser
import re
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib import metadata

import numpy as np
import pytest
from support import ROOT

import kktsolve as kkt
from kktsolve.runtime import firedrake_internals as internals

pytestmark = pytest.mark.serial

# A part may import only from the rows above its own, and from itself.
LAYERS = [
    {"version", "result"},
    {"errors"},
    {"methods", "runtime"},
    {"linalg"},
    {"multigrid", "problem"},
    {"model"},
    {"kkt"},
    {"scenarios"},
    {"algebraic", "fem", "optimisers", "preconditioners"},
    {"io"},
    {"solver"},
    {"analysis"},
    {""},
    {"problems"},
    {"cli"},
]
WITHOUT_FIREDRAKE = {"linalg", "multigrid", "model", "kkt", "optimisers", "preconditioners", "algebraic", "scenarios"}
INTERNAL_MODULES = r"(pyop2|tsfc|finat|gem|FIAT)\b|firedrake\.(?!adjoint$)"
INTERNAL_ATTRIBUTES = {
    *("dat", "node_set", "dof_dset", "cell_set", "cell_node_list", "finat_element", "block_size"),
    *("_original_arg", "_vecs", "mg", "functionspaceimpl"),
}


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(("kktsolve", *parts[parts[0] == "kktsolve" :])).removesuffix(".__init__")


FILES = [path for folder in ("kktsolve", "preconditioners", "problems") for path in (ROOT / folder).rglob("*.py")]
TREES = {module_name(path): ast.parse(path.read_text()) for path in FILES}


def imports(module):
    """Yield what a module imports anywhere: inside functions, and for type checking too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in names)


def part(module):
    return [*module.split("."), ""][1]


def test_no_ring_of_imports():
    graph = {module: {name for name in imports(module) if name in TREES} for module in TREES}
    assert len([*TopologicalSorter(graph).static_order()]) == len(TREES)


def test_imports_point_one_way():
    rows = {name: row for row, names in enumerate(LAYERS) for name in names}
    for module in TREES:
        for name in imports(module):
            if name in TREES and part(name) != part(module):
                assert rows[part(name)] < rows[part(module)], f"{module} imports {name}"
                assert part(module) != "problems" or name == "kktsolve", f"{module} goes beyond the public names"
            assert not (part(module) in WITHOUT_FIREDRAKE and name.split(".")[0] in ("firedrake", "ufl")), module


def test_only_entry_points_lie_at_the_top_and_no_folder_is_crowded():
    folders = Counter(path.parent for path in FILES if path.stem != "__init__" and path.parent.name != "problems")
    assert max(folders.values()) <= 18
    loose = {path.stem for path in FILES if path.parent == ROOT / "kktsolve"}
    assert loose == {"__init__", "errors", "methods", "result", "solver", "version"}


def test_one_file_uses_firedrakes_internals():
    for module in set(TREES) - {"kktsolve.runtime.firedrake_internals"}:
        assert not [name for name in imports(module) if re.match(INTERNAL_MODULES, name)], module
        used = {
            node.attr
            for node in ast.walk(TREES[module])
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) != "internals"
        }
        assert not used & INTERNAL_ATTRIBUTES, module
    assert not [path for path in (ROOT / "kktsolve").rglob("*.c") if "petsc/private" in path.read_text()]


def test_imported_packages_are_declared():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    declared = " ".join([config["options"]["install_requires"], *config["options.extras_require"].values()])
    names, providers = set(declared.replace("_", "-").split()), metadata.packages_distributions()
    for package in {name.split(".")[0] for module in TREES for name in imports(module)}:
        if package not in {*sys.stdlib_module_names, "kktsolve"}:
            assert names & {name.replace("_", "-").lower() for name in providers[package]}, package


@pytest.fixture
def unchecked():
    internals.check_installation.cache_clear()
    yield
    internals.check_installation.cache_clear()


def test_an_untested_firedrake_gets_one_warning(unchecked, monkeypatch):
    monkeypatch.setattr(internals, "TESTED_RELEASE", "1999.1")
    with pytest.warns(kkt.SolverWarning, match="tested with Firedrake 1999.1") as caught:
        internals.check_installation()
        internals.check_installation()
    assert len(caught) == 1


@pytest.mark.parametrize("kind", [np.complex128, np.float32])
def test_a_complex_or_single_precision_build_is_refused(unchecked, monkeypatch, kind):
    monkeypatch.setattr(internals.PETSc, "ScalarType", kind)
    with pytest.raises(kkt.ProblemError, match=f"real double precision.*{kind.__name__}"):
        kkt.Problem(equation=None, state=None, control=None)
