"""What the commands do."""

from __future__ import annotations

import inspect
import json
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI
from petsc4py import PETSc

import kktsolve as kkt
from kktsolve.cli import catalogue, questions
from kktsolve.cli.memory_check import require_room
from kktsolve.errors import ConvergenceError, OutputError, ProblemError, unknown_choice
from kktsolve.io.folder import make_writable_folder
from kktsolve.io.plotting import plots
from kktsolve.io.storage import plain, write_json
from kktsolve.io.table import Table
from kktsolve.methods import Kind, checked_options
from kktsolve.model.instance import BaseProblem
from kktsolve.runtime.extras import require
from kktsolve.runtime.options import warn_of_unused
from kktsolve.runtime.parallel import on_root

WORLD = MPI.COMM_WORLD
_TABLE_FORMAT_VERSION = 1
_ESTIMATE_FIELDS = "total", "space", "time", "penalty", "not_estimated"
# PETSc looks at these only when the program ends.
_READ_AT_EXIT = "log_view", "options_left", "options_view", "memory_view", "malloc_view", "citations"


class Command:
    def __init__(self, arguments: Namespace) -> None:
        self.arguments = arguments
        self.names = catalogue.find(arguments.problem)
        self.builder = self.names["build"]
        self.settings = catalogue.assignments("--set", arguments.set)
        self.log = sys.stderr if arguments.json else sys.stdout

    def say(self, text: object, stream: Any = None) -> None:
        if WORLD.rank == 0:
            print(text, file=stream or self.log, flush=True)

    def print_json(self, content: dict[str, Any]) -> None:
        if self.arguments.json:
            self.say(json.dumps(plain(content)), sys.stdout)

    def build(self, refine: int, **values: Any) -> BaseProblem:
        try:
            inspect.signature(self.builder).bind(refine, **values)
        except TypeError as error:
            raise ProblemError(f"build cannot be called: {error}. Give parameters with --set.") from None
        try:
            problem = self.builder(refine, **values)
        except FileNotFoundError as error:
            raise ProblemError(f"{self.arguments.problem} needs a file that does not exist: {error}") from None
        if not isinstance(problem, BaseProblem):
            raise ProblemError(f"build must return a kktsolve problem, not {type(problem).__name__}.")
        return problem

    def single(self, **extra: Any) -> BaseProblem:
        return self.build(catalogue.refinement(self.builder, self.arguments.refine), **self._values(), **extra)

    def _values(self) -> dict[str, Any]:
        return {key: catalogue.parameter(self.builder, key, text) for key, text in self.settings.items()}

    def _require_room(self, method: str | None, preconditioner: Kind | None = None, **extra: Any) -> None:
        if method is not None:
            refine = catalogue.refinement(self.builder, self.arguments.refine)
            require_room(partial(self.build, **self._values(), **extra), refine, method, preconditioner)

    def _preconditioner(self, name: str | None) -> Kind | None:
        """A problem file may define or import a class of that name."""
        found = self.names.get(name or "")
        return found if isinstance(found, type) else name

    def options(self, preconditioner: Kind | None) -> dict[str, Any]:
        given = {
            key: catalogue.value_of(text)
            for key, text in catalogue.assignments("--option", self.arguments.option).items()
        }
        options = {"rtol": self.arguments.rtol, "max_iterations": self.arguments.max_iterations, **given}
        checked_options(self.arguments.method, {**options, "preconditioner": preconditioner})
        return options

    def run(self) -> int:
        arguments = self.arguments
        preconditioner = self._preconditioner(arguments.preconditioner)
        options = self.options(preconditioner)
        ensemble = self._ensemble()
        self._require_room(None if options.get("memory_budget") else arguments.method, preconditioner, **ensemble)
        problem = self.single(**ensemble)
        comm, space_comm = problem._comms
        if arguments.guess:
            options["guess"] = kkt.load(arguments.guess, space_comm)
        # Of the copies of a serial problem, one speaks and writes.
        if is_writer := comm.size == WORLD.size or WORLD.rank == 0:
            options |= {key: getattr(arguments, key) for key in ("output", "plot", "overwrite", "resume")}
            options["verbose"] = self.log
        names = arguments.sensitivity.split(",") if arguments.sensitivity else []
        constants = [questions.constant_named(problem, name) for name in names]
        try:
            result = self._solve(problem, method=arguments.method, preconditioner=preconditioner, **options)
        except (ConvergenceError, OutputError) as error:
            if error.result is not None:
                self.print_json(error.result.summary())
            raise
        answers = {"stages": result.stages} if result.stages else {}
        if constants:
            answers["sensitivities"] = questions.sensitivities(problem, result, constants)
        pictures = Path(arguments.output) if arguments.plot and is_writer else None
        if arguments.posterior:
            answers["posterior"] = questions.spreads(problem, result, pictures)
        if arguments.controls and is_writer:
            kkt.write_controls(problem, result, arguments.controls)
        for table in answers.values():
            self.say(f"\n{table}")
        if arguments.estimate:
            estimate = kkt.estimate(problem, result)
            self.say(f"\n{estimate}")
            answers["estimate"] = {name: getattr(estimate, name) for name in _ESTIMATE_FIELDS}
            if pictures is not None:
                estimate.plot(pictures / "error.png")
        self.print_json({**result.summary(), **answers})
        return 0

    def _solve(self, problem: Any, **options: Any) -> kkt.Result:
        arguments = self.arguments
        if arguments.choose_weight is None:
            if arguments.rule or arguments.target is not None:
                raise ProblemError("--rule and --target need --choose-weight.")
            return kkt.solve(problem, **options)
        if options.pop("resume", False):
            raise ProblemError("The choice of a weight cannot be resumed.")
        weight = questions.constant_named(problem, arguments.choose_weight)
        return kkt.choose_weight(problem, weight, arguments.rule or "discrepancy", target=arguments.target, **options)

    def simulate(self) -> int:
        self._require_room("newton")
        control = self.arguments.control and catalogue.value_of(self.arguments.control)
        found = kkt.simulate(self.single(), control)
        figures = {"objective": found.objective, "violation": found.violation}
        self.say(Table([{**figures, **found.integrals}]))
        self.print_json({**figures, "integrals": found.integrals, "scenario_objectives": found.scenario_objectives})
        return 0

    def loop(self) -> int:
        arguments, table = self.arguments, Table()
        if arguments.steps < 1:
            raise ProblemError("--steps must be at least 1.")
        self._claim_files()
        self._require_room("sqp")
        options = {"single_step": arguments.single_step, "rtol": arguments.rtol}
        for row in questions.closed_loop(self.single(), arguments.steps, **options):
            table.append(row)
            self._tick(row)
        self._publish(table, plots.draw_loop)
        return 0

    def _ensemble(self) -> dict[str, Any]:
        groups = self.arguments.groups
        if groups is None or groups == 1:
            return {}
        if groups < 1 or WORLD.size % groups:
            raise ProblemError(
                f"--groups or --time-ranks {groups} must divide the number of MPI ranks, which is {WORLD.size}."
            )
        if "ensemble" not in inspect.signature(self.builder).parameters:
            raise ProblemError(
                "--groups and --time-ranks need a problem with scenarios or time steps, whose build takes an argument "
                "ensemble, makes its mesh on ensemble.comm, and passes the ensemble to the problem."
            )
        return {"ensemble": fd.Ensemble(WORLD, WORLD.size // groups)}

    def check(self) -> int:
        self._require_room("newton")
        report = kkt.check(self.single())
        self.say(report)
        self.print_json({"passed": report.passed, "checks": [{**vars(c), "passed": c.passed} for c in report]})
        return 0 if report.passed else 1

    def compare(self) -> int:
        self._claim_files()
        self._require_room("sqp")
        table = kkt.compare(self.single, self.arguments.method.split(","), rtol=self.arguments.rtol, report=self._tick)
        self._publish(table, plots.draw_comparison)
        return 0

    def study(self) -> int:
        arguments = self.arguments
        preconditioners = [self._preconditioner(name or None) for name in (arguments.preconditioner or "").split(",")]
        for preconditioner in preconditioners:
            options = self.options(preconditioner)
        values = {
            k: [catalogue.parameter(self.builder, k, text) for text in texts.split(",")]
            for k, texts in self.settings.items()
        }
        levels = [
            catalogue.refinement(self.builder, text)
            for text in (arguments.refine.split(",") if arguments.refine else [None])
        ]
        if len(levels) == 1:
            levels = list(range(max(levels[0] - 2, 0), max(levels[0], 2) + 1))
        if arguments.across not in (None, *(settings := [*values, "preconditioner", "refine"])):
            raise unknown_choice("setting for --across", arguments.across, settings)
        self._claim_files()
        first = {key: series[0] for key, series in values.items()}
        require_room(partial(self.build, **first), max(levels), arguments.method, preconditioners[0])
        table = kkt.study(
            self.build,
            levels,
            parameters=values,
            preconditioners=preconditioners,
            exact="finest" if arguments.finest else None if arguments.linear else self.names.get("exact"),
            linear=arguments.linear,
            method=arguments.method,
            report=self._tick,
            **options,
        )
        has_counts = not {"iterations", "krylov_max"}.isdisjoint(table.columns)
        self._publish(
            table, plots.draw_study, table.pivot(arguments.across) if arguments.across and has_counts else None
        )
        return 1 if False in table.column("converged") else 0

    def _tick(self, row: dict[str, Any]) -> None:
        self.say(f"done: {', '.join(f'{key}={value}' for key, value in list(row.items())[:3])}", sys.stderr)

    def _file(self, suffix: str) -> Path:
        return Path(self.arguments.output) / f"{self.arguments.command}{suffix}"

    def _claim_files(self) -> None:
        arguments = self.arguments
        if arguments.plot:
            require("matplotlib", "plot")
        if arguments.output is None:
            if arguments.plot:
                raise ProblemError("--plot needs --output.")
            return

        def claim() -> None:
            make_writable_folder(Path(arguments.output))
            for file in map(self._file, (".json", ".csv", ".md", ".tex", ".png")):
                if file.exists() and not arguments.overwrite:
                    raise ProblemError(f"{file} exists. Pass --overwrite to replace it.")

        on_root(WORLD, claim)

    def _publish(self, table: Table, draw: Callable[[Path, Table], None], layout: Table | None = None) -> None:
        content = {"format_version": _TABLE_FORMAT_VERSION, "problem": self.arguments.problem, "rows": list(table)}
        self.say(table if layout is None else f"{table}\n\n{layout}")
        self.print_json(content)
        if self.arguments.output is not None and WORLD.rank == 0:
            write_json(self._file(".json"), content)
            printed = layout or table
            for suffix, text in ((".csv", table.csv()), (".md", printed.markdown()), (".tex", printed.latex())):
                self._file(suffix).write_text(text, encoding="utf-8")
            if self.arguments.plot:
                draw(self._file(".png"), table)


def execute(arguments: Namespace, petsc_options: Sequence[str]) -> int:
    def show(message: Any, *_: Any, **__: Any) -> None:
        if WORLD.rank == 0:
            print(f"kktsolve: warning: {message}", file=sys.stderr, flush=True)

    warnings.showwarning = show
    # PETSc's own list of unused options would go to standard output, behind the JSON.
    if "-options_left" not in petsc_options:
        PETSc.Options()["options_left"] = 0
    code = getattr(Command(arguments), arguments.command)()
    names = [word[1:] for word in petsc_options if word.startswith("-") and word[1:2].isalpha()]
    warn_of_unused([name for name in names if not name.startswith(_READ_AT_EXIT)])
    return code
