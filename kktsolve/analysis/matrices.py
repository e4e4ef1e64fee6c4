"""A KKT system as assembled matrices: PETSc's, SciPy's, and in files."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp
from petsc4py import PETSc

from kktsolve.errors import OutputError, ProblemError, unknown_choice
from kktsolve.io.folder import make_writable_folder
from kktsolve.kkt.newton_system import NewtonSystem
from kktsolve.kkt.system import KKTSystem, Triple
from kktsolve.linalg.blocks import block_matrix
from kktsolve.linalg.bridge import as_vec
from kktsolve.linalg.operators import Sparse
from kktsolve.runtime.options import default_options
from kktsolve.runtime.parallel import Array, Comm, first_index, largest, on_root

_SUFFIXES = {"matrix-market": ".mtx", "petsc": ".petsc"}


class Matrices(NamedTuple):
    """The whole ``matrix``, its ``rhs``, its ``blocks`` by name, and the rows of each part as ``index_sets``."""

    matrix: Any
    rhs: Any
    blocks: dict[str, Any]
    index_sets: dict[str, Any]

    def by_name(self) -> dict[str, Any]:
        return {"matrix": self.matrix, "rhs": self.rhs, **self.blocks, **self.index_sets}


def kept_entries(system: KKTSystem) -> Array:
    """Mark all unknowns but the controls that an active bound holds."""
    every = np.ones(len(system.point.y), bool)
    return np.concatenate([every, system.free, every])


def _require_entries(system: KKTSystem) -> None:
    traits = system.model.traits
    obstacles = {
        "the problem's derivatives are matrix-free": not traits.has_matrices,
        "the time steps are shared between ranks": traits.has_time_ranks,
        "a function of integrals, or CVaR, makes the Hessian dense": bool(system.hessian.dense),
    }
    for words, applies in obstacles.items():
        if applies:
            raise ProblemError(f"The KKT matrix cannot be assembled: {words}. Solves and eigenvalues do not need it.")


def _index_sets(system: KKTSystem) -> dict[str, PETSc.IS]:
    comm, level, size = system.comm, system.model.level, len(system.point.y)
    total = 2 * size + int(system.free.sum())
    rows = np.split(first_index(comm, total) + np.arange(total), [size, total - size])
    sets = dict(zip(("state", "control", "adjoint"), rows, strict=True))
    if level.fields is not None and (last := int(largest(comm, level.fields))):
        fields = np.repeat(level.fields, system.model.slots)
        sets |= {f"{name}_{k}": sets[name][fields == k] for name in ("state", "adjoint") for k in range(last + 1)}
    return {name: PETSc.IS().createGeneral(own.astype(PETSc.IntType), comm=comm) for name, own in sets.items()}


def _null_space(system: KKTSystem) -> list[PETSc.Vec]:
    model, kept, vectors = system.model, kept_entries(system), []
    for part, nullspace in ((0, model.singularity.state), (2, model.singularity.equation)):
        for place in np.argwhere(nullspace.active) if model.time_comm.size == 1 else ():
            amounts, whole = np.zeros(nullspace.active.shape), np.zeros(len(kept))
            amounts[tuple(place)] = 1
            system.split(whole)[part][:] = nullspace.as_state(amounts)
            vectors.append(as_vec(system.comm, whole[kept]))
    for index, vector in enumerate(vectors):
        if index:
            vector.maxpy(-np.array(vector.mDot(vectors[:index])), vectors[:index])
        vector.normalize()
    return vectors


def assembled(newton: NewtonSystem, rhs: Triple) -> Matrices:
    """Return copies, in the user's units."""
    system = newton.system
    _require_entries(system)
    comm, free = system.comm, np.flatnonzero(system.free)
    kept = {"H": (None, None), "N": (None, free), "R": (free, free), "A": (None, None), "B": (None, free)}
    blocks = {name: getattr(system, name).assembled().submatrix(*sides) for name, sides in kept.items()}
    H, N, R, A, B = blocks.values()
    whole = block_matrix(comm, [[H, N, A.transposed()], [N.transposed(), R, B.transposed()], [A, B, None]]).mat
    if vectors := _null_space(system):
        whole.setNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=comm))
    if len(newton.active):
        by_state, by_control = (rows[newton.active] for rows in system.point.integral_jacobian)
        columns = sp.hstack([by_state, by_control[:, free], 0 * by_state]).T
        blocks["G"] = Sparse.from_rows(comm, columns, len(newton.active) * (comm.rank == 0)).transposed()
    vector = as_vec(comm, np.concatenate(rhs)[kept_entries(system)])
    return Matrices(whole, vector, {name: block.mat for name, block in blocks.items()}, _index_sets(system))


def _gathered(comm: Comm, item: Any, everywhere: bool) -> Any:
    is_matrix = isinstance(item, PETSc.Mat)
    parts = (comm.allgather if everywhere else comm.gather)(Sparse(comm, item).rows() if is_matrix else item.array)
    return parts and (sp.vstack(parts, "csr") if is_matrix else np.concatenate(parts))


def in_scipy(comm: Comm, matrices: Matrices) -> Matrices:
    """Return whole copies on every rank."""
    whole, rhs, *groups = matrices
    blocks, sets = ({name: _gathered(comm, item, True) for name, item in group.items()} for group in groups)
    return Matrices(_gathered(comm, whole, True), _gathered(comm, rhs, True), blocks, sets)


def _claim(folder: Path, paths: list[Path], overwrite: bool) -> None:
    make_writable_folder(folder)
    for path in paths:
        if path.exists() and not overwrite:
            raise ProblemError(f"{path} exists. Pass overwrite=True to replace it.")


def _write_matrix_market(comm: Comm, path: Path, item: Any) -> None:
    whole = _gathered(comm, item, False)

    def write() -> None:
        with path.open("wb") as file:
            scipy.io.mmwrite(file, whole if sp.issparse(whole) else whole[:, None], symmetry="general")

    on_root(comm, write)


def _write_binary(comm: Comm, path: Path, item: Any) -> None:
    # PETSc would leave the other ranks waiting for a file that cannot be opened.
    on_root(comm, lambda: path.write_bytes(b""))
    with default_options("", {"viewer_binary_skip_info": True}):
        viewer = PETSc.Viewer().createBinary(str(path), "w", comm=comm)
        item.view(viewer)
        viewer.destroy()


def export(comm: Comm, matrices: Matrices, folder: Path, kind: str, overwrite: bool) -> list[Path]:
    if kind not in _SUFFIXES:
        raise unknown_choice("format", kind, _SUFFIXES)
    files = {folder / f"{name}{_SUFFIXES[kind]}": item for name, item in matrices.by_name().items()}
    on_root(comm, lambda: _claim(folder, list(files), overwrite))
    for path, item in files.items():
        try:
            (_write_binary if kind == "petsc" else _write_matrix_market)(comm, path, item)
        except OSError as error:
            raise OutputError(f"{path} cannot be written: {error.strerror}.") from error
    return list(files)
