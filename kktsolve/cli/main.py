"""Parsing the command line, and turning outcomes into exit codes. Firedrake is imported only when needed."""

from __future__ import annotations

import argparse
import re
import signal
import sys
import time
import traceback
from collections.abc import Sequence

from kktsolve.cli import catalogue
from kktsolve.errors import ConvergenceError, OutputError, ProblemError, is_out_of_memory
from kktsolve.methods import METHODS, PRECONDITIONERS
from kktsolve.version import __version__

NOT_CONVERGED, BAD_INPUT, CRASHED = 1, 2, 3
_SECONDS_FOR_OTHER_RANKS = 10
_OUT_OF_MEMORY = "error: The memory has run out. Use a smaller problem, or more memory or nodes."
_KEPT = " Any checkpoint in the output folder is whole, and --resume continues from it."
_EPILOGUE = """PETSc options, such as -ksp_monitor or -log_view, go after all others.
exit codes: 0 success, 1 no convergence or a failed check, 2 bad input or too large, 3 any other error,
128+N signal N"""


def parser() -> argparse.ArgumentParser:
    layout = {"epilog": _EPILOGUE, "formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    top = argparse.ArgumentParser("kktsolve", description="All-at-once PDE-constrained optimisation.", **layout)  # type: ignore[arg-type]
    top.add_argument("--version", action="version", version=f"kktsolve {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="describe the problems in the catalogue")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, **layout)  # type: ignore[arg-type]
        sub.add_argument(
            "problem", metavar="NAME|FILE.py", help="a catalogue problem, or a file with build(refine, ...)"
        )
        several = "; several values are separated by commas" * (name == "study")
        sub.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help=f"a parameter of the problem{several}"
        )
        sub.add_argument("--refine", metavar="L", help=f"how often to refine the mesh{several}")
        sub.add_argument("--json", action="store_true", help="print one JSON object, and progress to standard error")
        return sub

    run = command("run", "solve a problem")
    command("check", "test a problem's derivatives")
    compare = command("compare", "solve a problem with every method")
    study = command("study", "tabulate iteration counts and convergence orders over refinements")
    simulate = command("simulate", "solve the state equation for a given control")
    loop = command("loop", "control a simulated plant in closed loop, on a receding horizon")
    for sub in (run, study):
        sub.add_argument("--method", default="sqp", help=f"one of: {', '.join(METHODS)} (default: sqp)")
        sub.add_argument(
            "--preconditioner",
            help=f"one of: {', '.join(PRECONDITIONERS)}, or a class in FILE.py (default: what suits the problem)",
        )
        sub.add_argument("--max-iterations", type=int, metavar="N")
        sub.add_argument("--option", action="append", default=[], metavar="KEY=VALUE", help="an option of the method")
    study.add_argument(
        "--linear",
        nargs="?",
        choices=("guess", "optimum"),
        const="guess",
        default=False,
        help="make one linear solve to --rtol, at the first guess or at the optimum",
    )
    study.add_argument("--across", metavar="KEY", help="lay out the Krylov counts by mesh and by this parameter")
    study.add_argument("--finest", action="store_true", help="measure errors against the run on the finest mesh")
    compare.add_argument("--method", default=",".join(METHODS), help="the methods, separated by commas (default: all)")
    simulate.add_argument("--control", metavar="NUMBER|FILE.csv|DIR", help="default: the problem's first guess")
    loop.add_argument("--steps", type=int, default=10, metavar="N", help="how often to plan (default: %(default)s)")
    loop.add_argument("--single-step", action="store_true", help="take one Newton step for each plan but the first")
    for sub in (run, compare, study, loop):
        rtol = 1e-6 if sub in (compare, loop) else 1e-8
        sub.add_argument("--rtol", type=float, default=rtol, help="default: %(default)s")
        sub.add_argument("--output", metavar="DIR", help="write the results to this folder")
        sub.add_argument("--plot", action="store_true", help="add pictures to the output folder")
        sub.add_argument("--overwrite", action="store_true", help="replace earlier results in the output folder")
    run.add_argument("--resume", action="store_true", help="continue from the checkpoint in the output folder")
    run.add_argument("--guess", metavar="DIR", help="start from an earlier result, which may be on another mesh")
    run.add_argument(
        "--groups",
        "--time-ranks",
        type=int,
        metavar="N",
        help="share the scenarios, or else the time steps, among N groups of ranks",
    )
    _add_questions(run)
    return top


def _add_questions(run: argparse.ArgumentParser) -> None:
    group = run.add_argument_group("about the optimum")
    group.add_argument("--sensitivity", metavar="NAMES", help="print the objective's derivatives by these Constants")
    group.add_argument("--estimate", action="store_true", help="print the error of discretisation; --plot draws it")
    group.add_argument("--posterior", action="store_true", help="print standard deviations; --plot draws them")
    group.add_argument("--choose-weight", metavar="NAME", help="set this Constant by a rule, and solve there")
    group.add_argument("--rule", choices=("discrepancy", "l-curve"), help="default: discrepancy")
    group.add_argument("--target", type=float, help="the misfit to reach (default: the number of readings)")
    group.add_argument("--controls", metavar="FILE.csv", help="write the controls in time")


def split_petsc_options(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Separate our own words from the options with a single dash and their values."""
    own: list[str] = []
    petsc: list[str] = []
    wants_value = False
    for word in words:
        is_option = re.fullmatch(r"-[A-Za-z]\w+", word) is not None
        (petsc if is_option or (wants_value and not word.startswith("--")) else own).append(word)
        wants_value = is_option
    return own, petsc


def _fail(code: int, message: str) -> int:
    """Print a message once if every rank has failed, and end the job if the others are still waiting."""
    world = sys.modules["mpi4py.MPI"].COMM_WORLD if "mpi4py.MPI" in sys.modules else None
    if world is not None and world.size > 1:
        # Messages with a tag of their own cannot be confused with a collective that others are stuck in.
        others = [rank for rank in range(world.size) if rank != world.rank]
        requests = [post(bytearray(1), rank, 2077) for rank in others for post in (world.Isend, world.Irecv)]
        deadline = time.monotonic() + _SECONDS_FOR_OTHER_RANKS
        while not type(requests[0]).Testall(requests):
            if time.monotonic() > deadline:
                print(f"kktsolve: on rank {world.rank}: {message}", file=sys.stderr, flush=True)
                world.Abort(code)
            time.sleep(0.01)
    if world is None or world.rank == 0:
        print(f"kktsolve: {message}", file=sys.stderr, flush=True)
    return code


def main(words: Sequence[str] | None = None) -> int:
    own, petsc = split_petsc_options(sys.argv[1:] if words is None else words)
    arguments = parser().parse_args(own)
    if arguments.command == "list":
        print(catalogue.description())
        return 0
    # PETSc reads its options from here when it is first imported.
    sys.argv[1:] = petsc
    try:
        from kktsolve.cli import commands

        return commands.execute(arguments, petsc)
    except (ProblemError, OutputError) as error:
        return _fail(BAD_INPUT, f"error: {error}")
    except ConvergenceError as error:
        return _fail(NOT_CONVERGED, str(error))
    except KeyboardInterrupt:
        return _fail(128 + signal.SIGINT, "interrupted")
    except Exception as error:
        if is_out_of_memory(error):
            # The frames of the traceback hold the memory.
            traceback.clear_frames(error.__traceback__)
            return _fail(BAD_INPUT, _OUT_OF_MEMORY + _KEPT * bool(arguments.command == "run" and arguments.output))
        if isinstance(error, ModuleNotFoundError) and error.name in ("firedrake", "petsc4py", "mpi4py"):
            return _fail(CRASHED, "Firedrake is not installed here. Activate it, or use scripts/run from the checkout.")
        return _fail(CRASHED, traceback.format_exc())
