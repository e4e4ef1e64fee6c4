"""The output folder of a run: checkpoints while it lasts, results when it ends."""

from __future__ import annotations

import shutil
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from kktsolve.errors import OutputError, ProblemError, SolverWarning, is_out_of_memory
from kktsolve.fem.fingerprint import CANONICAL_FROM
from kktsolve.fem.form_instance import FormInstance
from kktsolve.fem.scenario_instance import ScenarioInstance
from kktsolve.fem.shapes.instance import ShapeInstance
from kktsolve.io import paraview, room, storage
from kktsolve.io.groups import on_first_group
from kktsolve.io.plotting import plots
from kktsolve.io.plotting.plot_data import collected
from kktsolve.io.storage import SUMMARY, PathLike
from kktsolve.model.instance import BaseProblem, Instance
from kktsolve.optimisers.common.run import Run
from kktsolve.problem.functionals import Composite
from kktsolve.problem.shapes.whole_mesh import WRITERS, WholeMesh
from kktsolve.result import Result, Solution
from kktsolve.runtime.extras import require
from kktsolve.runtime.parallel import on_root, summed
from kktsolve.version import __version__

CHECKPOINT = "checkpoint.json"
# A checkpoint waits until the work since the last one has taken this many times as long as writing it.
_WORK_PER_WRITE = 10
# Two runs end within this multiple of their tolerances of the same objective.
_SAME_OPTIMUM = 100
# Data that was computed on another number of ranks may differ by this share.
_SAME_DATA = 1e-9
_PICTURES = "fields.png", "history.png", "curves.png", "animation.gif"
_RESULT_NAMES = "solution.h5", "solution.npz", "paraview", *_PICTURES, *(f"shape{suffix}" for suffix in WRITERS)


def make_writable_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise ProblemError(f"Cannot write to the output folder {path}: {error.strerror}.") from None


class OutputFolder:
    """Checks the folder and the optional extras when it is made, which is before the solve."""

    def __init__(self, path: PathLike | None, instance: Instance, plot: bool, overwrite: bool, resume: bool) -> None:
        if path is None:
            raise ProblemError("plot and resume need an output folder.")
        self.instance, self.plot, self.comm = instance, plot, instance.model.comm
        self.path = storage.shared_path(self.comm, path)
        if plot:
            require("matplotlib", "plot")
        self.has_paraview = instance.has_mesh
        try:
            if self.has_paraview:
                require("vtkmodules", "vtk")
        except ProblemError as missing:
            self.has_paraview = False
            warnings.warn(f"No files for ParaView will be written. {missing}", SolverWarning, stacklevel=4)
        self.fingerprint = storage.plain(instance.fingerprint(storage.FORMAT_VERSION))
        self.manifest, file = on_root(self.comm, lambda: self._open(overwrite, resume))
        self.is_weakly_known = self.has_failed = False
        if self.manifest is not None:
            self._require_same_problem(self.manifest, file)
        self.next_checkpoint = 0.0
        self._unfinished: Path | None = None

    def _open(self, overwrite: bool, resume: bool) -> tuple[dict[str, Any] | None, Path]:
        """Return the manifest to resume from, if there is one, and its file."""
        make_writable_folder(self.path)
        found = [path for path in (self.path / CHECKPOINT, self.path / SUMMARY) if path.exists()]
        if found and resume:
            return storage.read_manifest(found[0]), found[0]
        found += [path for name in _RESULT_NAMES if (path := self.path / name).exists()]
        if found and not overwrite:
            raise ProblemError(f"{found[0]} exists. Pass --resume to continue that run, or --overwrite to replace it.")
        return None, self.path

    def _require_same_problem(self, manifest: dict[str, Any], file: Path) -> None:
        ours, version = self.fingerprint, manifest["format_version"]
        if version == 1:
            ours = storage.plain(self.instance.first_fingerprint(manifest.get("ranks", 1)))
        elif version < storage.FORMAT_VERSION:
            ours = storage.plain(self.instance.fingerprint(version))
        functionals = getattr(getattr(self.instance, "statement", None), "functionals", ())
        confuses_integrals = version < CANONICAL_FROM and any(isinstance(each, Composite) for each in functionals)
        self.is_weakly_known = (version == 1 or confuses_integrals) and bool(manifest.get("converged"))
        agree = _agree_in_format_1 if version == 1 else _agree
        differing = [key for key, value in ours.items() if not agree(value, manifest["fingerprint"].get(key))]
        if differing:
            raise ProblemError(f"{file} belongs to another problem, which differs in its {', '.join(differing)}.")

    def _require_same_optimum(self, result: Result) -> None:
        """Earlier formats cannot tell all problems apart, but a finished result is the optimum of its own alone."""
        assert self.manifest is not None
        stored, options = self.manifest["objective"], self.manifest["options"]
        tolerance = _SAME_OPTIMUM * max(options["rtol"], options["violation_tolerance"] * bool(self.manifest["path"]))
        if not (result.converged and np.isclose(result.objective, stored, rtol=tolerance, atol=0)):
            raise ProblemError(
                f"{self.path / SUMMARY} belongs to another problem: its optimum is {stored:.8g}, "
                f"but this run ends at {result.objective:.8g}. The folder is left as it was."
            )

    def restore(self, run: Run) -> None:
        assert self.manifest is not None
        stored = storage.read_fields(self.path, self.manifest, self.instance.model.level.comm)
        run.start, run.gamma = self.instance.iterate(stored), self.manifest["gamma"]
        run.history += self.manifest["history"]
        run.linear_iterations += self.manifest["linear_iterations"]
        run.max_iterations += len(run.history)

    def checkpoint(self, run: Run, forced: bool = False) -> None:
        started = time.perf_counter()
        if self.is_weakly_known:
            return
        if forced or self.comm.bcast(started >= self.next_checkpoint):
            progress = {"history": run.history, "linear_iterations": run.linear_iterations, "gamma": run.gamma}
            try:
                with self._writing("a checkpoint"):
                    self._write_checkpoint(self.instance.solution(run.iterate), progress)
            except OutputError as error:
                # The run is worth more than its checkpoint, and there may be room again at its end.
                if not self.has_failed:
                    warnings.warn(str(error), SolverWarning, stacklevel=2)
                self.has_failed = True
            self.next_checkpoint = time.perf_counter() + _WORK_PER_WRITE * (time.perf_counter() - started)

    @contextmanager
    def _writing(self, what: str) -> Iterator[None]:
        """Turn a failure of the file system into an ``OutputError``, and remove what was left half written."""
        try:
            yield
        except (OSError, RuntimeError) as error:
            if is_out_of_memory(error):
                raise
            cause = getattr(error, "strerror", None) or str(error).strip().splitlines()[-1]
            if self.comm.rank == 0 and self._unfinished is not None:
                with suppress(OSError):
                    self._unfinished.unlink()
            raise OutputError(
                f"Cannot write {what} to the output folder {self.path}: {cause}. What was stored before is whole."
            ) from error

    def _require_room(self, solution: Solution) -> None:
        size = summed(self.instance.model.time_comm, room.needed_bytes(solution))
        on_root(self.comm, lambda: room.require_room(self.path, size))

    def _write(self, writer: Callable[[Path, Solution], Any], path: Path, solution: Solution) -> Any:
        model = self.instance.model
        with self.instance.shown(solution):
            return on_first_group(model.time_comm, solution, model.traits.has_time_ranks, partial(writer, path))

    def _write_checkpoint(self, solution: Solution, progress: dict[str, Any]) -> dict[str, Any]:
        """Write the fields under a new name, and only then the manifest that points to them."""
        suffix = ".h5" if self.instance.has_mesh else ".npz"
        file = self.path / self.comm.bcast(f"checkpoint-{time.time_ns()}{suffix}")
        self._require_room(solution)
        self._unfinished = file
        index = self._write(storage.write_fields, file, solution)
        self.comm.barrier()

        def commit() -> dict[str, Any]:
            versions = {name: metadata.version(name) for name in ("firedrake", "petsc4py", "numpy")}
            manifest = {
                "format_version": storage.FORMAT_VERSION,
                **progress,
                "versions": {"kktsolve": __version__, **versions},
                "ranks": self.comm.size,
                "file": file.name,
                "sha256": storage.digest(file),
                **index,
                "fingerprint": self.fingerprint,
            }
            storage.write_json(self.path / CHECKPOINT, manifest)
            self._unfinished = None
            self._remove_checkpoint_files(keep=file)
            return manifest

        return on_root(self.comm, commit)

    def _remove_checkpoint_files(self, keep: Path | None = None) -> None:
        for file in self.path.glob("checkpoint-" + "[0-9]" * 19 + ".*"):
            if file != keep:
                file.unlink()

    def finish(self, result: Result) -> tuple[str, float] | None:
        """With pictures, return the words for the control that the result is shown beside, and its objective."""
        if self.is_weakly_known:
            self._require_same_optimum(result)
        try:
            with self._writing("the result"):
                self._write_result(result)
            with self._writing("the files for ParaView, or the pictures,"):
                if isinstance(self.instance, ShapeInstance):
                    self._write(_export, self.path, result)
                if self.has_paraview:
                    self._require_room(result)
                    self._write(paraview.write, self.path / "paraview", result)
                return self._draw(result) if self.plot else None
        except OutputError as error:
            error.result = result
            raise

    def _write_result(self, result: Result) -> None:
        """The result is a checkpoint until its own files are whole."""
        gamma = result.history[-1].get("gamma") if result.history else None
        manifest = self._write_checkpoint(result, {**result.summary(), "gamma": gamma})

        def promote() -> None:
            checkpoint = self.path / manifest["file"]
            final = self.path / f"solution{checkpoint.suffix}"
            self._unfinished = final.with_name(f"{final.name}.partial")
            shutil.copyfile(checkpoint, self._unfinished)
            for stale in (self.path / name for name in _RESULT_NAMES):
                shutil.rmtree(stale) if stale.is_dir() else stale.unlink(missing_ok=True)
            self._unfinished.replace(final)
            storage.write_json(self.path / SUMMARY, {**manifest, "file": final.name, "sha256": storage.digest(final)})
            (self.path / CHECKPOINT).unlink()
            self._remove_checkpoint_files()

        on_root(self.comm, promote)

    def _draw(self, result: Result) -> tuple[str, float] | None:
        on_root(self.comm, lambda: plots.draw_history(self.path / "history.png", result.history))
        if not isinstance(self.instance, FormInstance | ScenarioInstance | ShapeInstance):
            on_root(self.comm, lambda: plots.draw_arrays(self.path / "fields.png", result))
            return None
        # Imported here because it needs matplotlib.
        from kktsolve.io.plotting import pictures

        plot_data = collected(self.instance, result)
        on_root(self.comm, lambda: pictures.draw_all(self.path, plot_data))
        return plot_data.baseline


def _export(folder: Path, solution: Solution) -> None:
    mesh = storage.mesh_of(solution.state)
    whole = WholeMesh.of(mesh)
    on_root(mesh.comm, lambda: [write(whole, folder / f"shape{suffix}") for suffix, write in WRITERS.items()])


def _agree(left: Any, right: Any) -> bool:
    """Compare parts of two fingerprints. The numbers of one list are sums of the same data, so they share a scale."""
    if isinstance(left, list) and isinstance(right, list) and len(left) == len(right):
        if left and all(isinstance(entry, int | float) for entry in left + right):
            return bool(np.allclose(left, right, rtol=0, atol=_SAME_DATA * np.abs(left).max()))
        return all(map(_agree, left, right))
    return left == right


def _agree_in_format_1(left: Any, right: Any) -> bool:
    """Each number is a sum of its own. One of bounds may be zero but for rounding."""
    if isinstance(left, list) and isinstance(right, list):
        return len(left) == len(right) and all(map(_agree_in_format_1, left, right))
    if isinstance(left, float) and isinstance(right, float):
        return bool(
            np.isclose(left, right, rtol=1e-7, atol=1e-300) or (left * right != 0 and abs(left) + abs(right) < 1e-11)
        )
    return left == right


def save(
    problem: BaseProblem, result: Result, folder: PathLike, *, plot: bool = False, overwrite: bool = False
) -> None:
    """Write a result as ``solve(..., output=folder)`` would have.

    Parameters
    ----------
    problem, result
        A problem, and what solving it returned.
    folder
        Where the files go.
    plot, overwrite
        Draw pictures too, and replace an earlier run in the folder.

    Examples
    --------
    >>> from kktsolve.problems import poisson
    >>> problem = poisson.build(0)
    >>> kkt.save(problem, kkt.solve(problem), "saved")
    """
    with problem._working():
        instance = problem._instance()
        try:
            OutputFolder(folder, instance, plot, overwrite, resume=False).finish(result)
        finally:
            instance.restore_guess()
