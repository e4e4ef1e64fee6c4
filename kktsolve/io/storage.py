"""Solutions on disk: a Firedrake checkpoint (or a NumPy archive), and a JSON manifest that vouches for it."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from kktsolve.errors import ProblemError
from kktsolve.fem.time.trajectory import Stages, Trajectory
from kktsolve.fem.transfer.interpolation import Transfer
from kktsolve.io.series import fetched, flatten, unflatten
from kktsolve.io.table import Table
from kktsolve.problem import spaces
from kktsolve.result import Result, Solution, Verification
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, Comm, first_found, on_root
from kktsolve.runtime.taping import untaped

# Version 2 has a fingerprint that tells any two problems apart, and the figures of the verification.
# Version 3 has lists of scenarios with their objectives, and fields on meshes of their own.
# Version 4 has the scales, and the damping in the history.
# Version 5 has the certificate, and a fingerprint that sees the order of integrals but not that of operands.
# Version 6 has the table of solves that led to a result, a fingerprint of the prior, and the stages within time steps.
FORMAT_VERSION = 6
SUMMARY = "summary.json"
PathLike = str | os.PathLike[str]


def plain(value: Any) -> Any:
    """Return a value as strict JSON can hold it: without NumPy types, and with null for NaN."""
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)


def digest(path: Path) -> str:
    with path.open("rb") as file:
        os.fsync(file.fileno())
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write a file that is either whole or absent, whenever the process dies."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("w", encoding="utf-8") as file:
            json.dump(plain(content), file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_fields(path: Path, solution: Solution) -> dict[str, Any]:
    """Write a solution's fields, and return the index that reading them needs."""
    flat = flatten(solution)
    index = {name: {"place": place} for name, (place, _) in flat.items()}
    if isinstance(solution.state, np.ndarray):
        with path.open("wb") as archive:
            np.savez(archive, format_version=FORMAT_VERSION, **{name: value for name, (_, value) in flat.items()})
        return {"fields": index}
    mesh, others = mesh_of(solution.state), []
    with fd.CheckpointFile(str(path), "w", comm=mesh.comm) as file, ExitStack() as names:
        file.set_attr("/", "kktsolve_format_version", FORMAT_VERSION)
        file.save_mesh(mesh)
        for name, (_, entry) in flat.items():
            value = fetched(entry)
            if isinstance(value, fd.Function | Trajectory) and (own := mesh_of(value)) is not mesh:
                if own not in others:
                    others.append(own)
                    names.enter_context(internals.renamed(own, f"{mesh.name}_part_{len(others)}"))
                    file.save_mesh(own)
                index[name]["mesh"] = own.name
            index[name] |= _write_series(file, name, value)
    return {"mesh": mesh.name, "fields": index}


def mesh_of(value: Any) -> Any:
    return mesh_of(value[0]) if isinstance(value, list | Trajectory) else spaces.mesh_of(value)


def _stored_order(entries: int, stages: int) -> Array:
    """The ends of the steps come first, so that an index in the file is one of the ``Trajectory``."""
    return np.argsort(np.arange(entries)[::-1] % stages > 0, kind="stable")


def _write_series(file: Any, name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, fd.Function | Trajectory):
        return {"number": value}
    entry: dict[str, Any] = {}
    series: Iterable[tuple[int | None, Any]] = [(None, value)]
    if isinstance(value, Trajectory):
        entry = {"times": value.times, "piecewise_constant": value.piecewise_constant}
        number, start, _ = value._stages
        if number > 1:
            entry["stages"] = {"number": number, "start": start, "times": value.stage_times, "jumps": value._jumps}
        series = enumerate(value.stages[k] for k in _stored_order(len(value.stages), number))
    for position, function in series:
        if spaces.is_real(function):
            entry.setdefault("real_values", []).append(internals.read(function).reshape(function.ufl_shape).tolist())
        else:
            file.save_function(function, name=name, idx=position)
    return entry


def read_manifest(path: Path) -> dict[str, Any]:
    """Return a manifest, after checking it and the file that it names. Call this on one rank."""
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        if manifest["format_version"] > FORMAT_VERSION:
            raise ProblemError(f"{path} has format version {manifest['format_version']}; it needs a newer kktsolve.")
        stored, expected = path.with_name(manifest["file"]), manifest["sha256"]
        if not {"fields", "fingerprint", "history", "linear_iterations", "gamma"} <= set(manifest):
            raise KeyError
    except ProblemError:
        raise
    except OSError as error:
        raise ProblemError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError):
        raise ProblemError(f"{path} is damaged, or was not written by kktsolve.") from None
    if not stored.is_file() or digest(stored) != expected:
        raise ProblemError(f"{stored} is missing or damaged: it does not match the checksum in {path.name}.")
    return manifest


def read_fields(folder: Path, manifest: dict[str, Any], comm: Comm) -> Solution:
    path, index = folder / manifest["file"], manifest["fields"]
    if "mesh" not in manifest:
        with np.load(path) as archive:
            return unflatten([(entry["place"], archive[name]) for name, entry in index.items()])
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        mesh = cache(file.load_mesh)
        return unflatten(
            [
                (entry["place"], _read_series(file, mesh(entry.get("mesh", manifest["mesh"])), name, entry))
                for name, entry in index.items()
            ]
        )


def _read_series(file: Any, mesh: Any, name: str, entry: dict[str, Any]) -> Any:
    if "number" in entry:
        return entry["number"]

    def read(position: int | None) -> fd.Function:
        if "real_values" not in entry:
            return file.load_function(mesh, name, idx=position)
        values = np.array(entry["real_values"][position or 0])
        element = fd.FiniteElement("R", mesh.ufl_cell(), 0)
        if values.shape:
            element = (
                fd.VectorElement(element, dim=len(values))
                if values.ndim == 1
                else fd.TensorElement(element, values.shape)
            )
        function = fd.Function(fd.FunctionSpace(mesh, element), name=name)
        internals.write(function, values.ravel())
        return function

    if "times" not in entry:
        return read(None)
    space = read(0).function_space()

    def make(values: Array) -> fd.Function:
        function = fd.Function(space, name=name)
        internals.write(function, values)
        return function

    plain = {"number": 1, "start": None, "times": entry["times"], "jumps": entry["piecewise_constant"]}
    number, start, times, jumps = map(entry.get("stages", plain).get, plain)
    coefficients = [
        internals.read(read(position)) for position in np.argsort(_stored_order(len(times), number)).tolist()
    ]
    return Trajectory(np.array(times), coefficients, make, jumps, Stages(number, start))


def shared_path(comm: Comm, path: PathLike) -> Path:
    """Ranks that open different files together would wait for each other for ever."""
    own = Path(path)
    first, first_resolved = comm.bcast((own, own.resolve()))
    if other := first_found(comm, None if own == first or own.resolve() == first_resolved else own):
        raise ProblemError(f"All ranks must give the same path, but there are {first} and {other}.")
    return own


@untaped()
def load(folder: PathLike, comm: Comm = MPI.COMM_WORLD) -> Result:
    """Return the result that ``output=`` or ``save`` wrote, on a mesh of its own.

    Parameters
    ----------
    folder
        The folder of the run.
    comm
        The ranks that read it. They need not be as many as wrote it.

    Examples
    --------
    >>> from kktsolve.problems import poisson
    >>> result = kkt.solve(poisson.build(0), output="run")
    >>> kkt.load("run").objective == result.objective
    True
    """
    folder = shared_path(comm, folder)
    manifest = on_root(comm, lambda: read_manifest(Path(folder, SUMMARY)))
    scalars = {
        entry.name: manifest[entry.name] for entry in fields(Result)[len(fields(Solution)) :] if entry.name in manifest
    }
    not_checked = manifest.get("not_checked", {"optimality": f"format {manifest['format_version']} has no certificate"})
    scalars["verification"] = Verification(scalars.get("verification", {}), not_checked)
    scalars["stages"] = Table(scalars.get("stages", ()))
    return Result(**vars(read_fields(folder, manifest, comm)), **scalars)


@untaped()
def read_function(
    path: PathLike, name: str, space: Any, index: int | None = None, mesh_name: str | None = None
) -> fd.Function:
    """Return a stored Function, interpolated into a space on any mesh.

    Parameters
    ----------
    path, name
        A Firedrake checkpoint or a result folder, and the name of the Function in it.
    space
        The space of the result.
    index, mesh_name
        Pick an entry of a time series, and a mesh if the file has several.

    Examples
    --------
    >>> from kktsolve.problems import poisson
    >>> result = kkt.solve(poisson.build(0), output="coarse")
    >>> u = kkt.read_function("coarse", "control", FunctionSpace(UnitSquareMesh(5, 5), "P", 1))
    """
    comm = space[0].mesh().comm
    if on_root(comm, shared_path(comm, path).is_dir):
        manifest = on_root(comm, lambda: read_manifest(Path(path, SUMMARY)))
        path, mesh_name = (
            Path(path, manifest["file"]),
            manifest["fields"].get(name, {}).get("mesh", manifest.get("mesh")),
        )
    meshes, functions = on_root(comm, lambda: _contents(Path(path)))
    if name not in functions:
        raise ProblemError(f"{path} has no function '{name}'. It has: {', '.join(functions) or 'none'}.")
    if mesh_name not in meshes and (mesh_name is not None or len(meshes) > 1):
        raise ProblemError(f"Choose the mesh in {path} with mesh_name. It has: {', '.join(meshes)}.")
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        mesh = file.load_mesh(mesh_name or meshes[0])
        try:
            stored = file.load_function(mesh, name, idx=index)
        except (AssertionError, RuntimeError) as error:
            raise ProblemError(f"Cannot read '{name}' with index={index} from {path}: {error}") from None
    function = fd.Function(space, name=name)
    internals.write(function, Transfer()(stored, space))
    return function


def _contents(path: Path) -> tuple[list[str], list[str]]:
    """Return the names of the meshes and of the functions in a Firedrake checkpoint."""
    import h5py

    groups: list[list[str]] = []
    try:
        with h5py.File(path, "r") as file:
            file.visit(lambda name: groups.append(name.split("/")))
    except OSError:
        raise ProblemError(f"{path} is missing, damaged, or not a Firedrake checkpoint.") from None

    def below(suffix: str) -> list[str]:
        return sorted({parts[-1] for parts in groups if len(parts) > 1 and parts[-2].endswith(suffix)})

    return below("firedrake_meshes"), [
        name for name in below("functions") if not name.startswith(("firedrake_", *below("meshes")))
    ]
