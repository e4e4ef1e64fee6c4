"""The kktsolve command, in real processes."""

import csv
import json
import math
import os
import signal
import subprocess
import sys
import zipfile

import pytest
from support import ROOT, command, run

import kktsolve as kkt
from kktsolve.cli.main import main
from kktsolve.problems import semilinear

pytestmark = pytest.mark.serial

# A problem file that can misbehave on request.
TROUBLE = """
import os, signal, time
import firedrake
import kktsolve as kkt
from kktsolve.io import folder
from kktsolve.problems import semilinear

def build(refine, fault="none"):
    if fault in ("crash", "refusal") and firedrake.COMM_WORLD.rank == 1:
        raise (ZeroDivisionError if fault == "crash" else kkt.ProblemError)("only on this rank")
    if fault == "kill":
        folder._WORK_PER_WRITE, save, saved = 0, firedrake.CheckpointFile.save_function, []
        def dying(file, function, **options):
            saved.append(options.get("name"))
            if saved.count("control") == 2:
                os.kill(os.getpid(), signal.SIGKILL)
            save(file, function, **options)
        firedrake.CheckpointFile.save_function = dying
    if fault == "slow":
        checkpoint = folder.OutputFolder.checkpoint
        folder.OutputFolder.checkpoint = lambda *a, **k: (time.sleep(1), checkpoint(*a, **k))
    return semilinear.build(1)
"""


@pytest.fixture
def trouble(folder):
    (folder / "trouble.py").write_text(TROUBLE)
    return folder / "trouble.py"


@pytest.fixture(autouse=True)
def own_arguments(monkeypatch):
    monkeypatch.setattr(sys, "argv", sys.argv[:1])


def test_help_and_list_do_not_import_firedrake():
    for word in ("--help", "list"):
        finished = run("-X", "importtime", "-m", "kktsolve.cli", word, python=True)
        assert finished.returncode == 0 and "firedrake" not in finished.stderr and "petsc" not in finished.stderr
    assert "boundary-heating" in finished.stdout and "nu=0.01" in finished.stdout


def test_the_cavity_on_two_ranks_prints_a_line_for_each_iteration():
    finished = run("run", "cavity", "--refine", 1, "--json", "-ksp_rtol", "1e-6", "-ksp_monitr", ranks=2)
    assert finished.returncode == 0, finished.stderr
    summary = json.loads(finished.stdout)
    assert summary["converged"] and summary["preconditioner"] == "multigrid" and summary["unknowns"] == 22344
    assert summary["objective"] == pytest.approx(6.843521856e-3, rel=1e-8) and min(summary["linear_iterations"]) > 3
    assert sum(line.split()[0].isdigit() for line in finished.stderr.splitlines()) == summary["iterations"]
    assert finished.stderr.count("ksp_monitr") == finished.stderr.count("warning") == 1


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("run poisson --refine 0 --set alpha=1/100", 0, ""),
        ("check semilinear --refine 0", 0, ""),
        ("run semilinear --refine 0 --max-iterations 1", 1, "No convergence"),
        ("run cavety", 2, "Did you mean 'cavity'? Valid: advection-estimation,"),
        ("run poisson --method bfgs", 2, "Valid: sqp,"),
        ("run poisson --set beta=1", 2, "Valid: alpha, degree, bound."),
        ("run poisson --set alpha=small", 2, "needs a finite number"),
        ("run poisson --refine -1", 2, "not negative"),
        ("run missing.py", 2, "does not exist"),
        ("run heat --time-ranks 3", 2, "must divide"),
    ],
)
def test_exit_codes(words, code, message, capsys):
    assert main(words.split()) == code
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_time_ranks_combine_with_space_ranks():
    words = "run", "heat", "--refine", 0, "--set", "steps=6", "--json"
    serial, shared = json.loads(run(*words).stdout), json.loads(run(*words, "--time-ranks", 2, ranks=4).stdout)
    assert shared["preconditioner"] == "paradiag" and shared["objective"] == pytest.approx(
        serial["objective"], rel=1e-9
    )


def test_a_problem_file_with_a_gmsh_mesh_and_measurements(capsys):
    results = []
    for refine in (1, 2):
        assert main(["run", str(ROOT / "docs" / "examples" / "room.py"), "--refine", str(refine), "--json"]) == 0
        results.append(json.loads(capsys.readouterr().out))
    assert results[1]["preconditioner"] == "multigrid" and results[1]["unknowns"] > 3 * results[0]["unknowns"]
    assert results[1]["objective"] == pytest.approx(results[0]["objective"], rel=0.1)


def test_a_study_of_linear_solves_finds_a_class_in_the_problem_file(folder, capsys):
    (file := folder / "mine.py").write_text(
        "from kktsolve.problems.poisson import build\nfrom kktsolve.preconditioners import SchurPC\n"
        "class Mine(SchurPC): pass\n"
    )
    words = f"study {file} --linear --refine 0,1 --set alpha=1e-2,1e-4 --preconditioner Mine,schur --output {folder}"
    assert main([*words.split(), "--across", "nu"]) == 2
    assert main([*words.split(), "--across", "alpha", "--plot"]) == 0
    head, _, *rows = (line.strip("| ").split(" | ") for line in (folder / "study.md").read_text().splitlines())
    assert head == ["preconditioner", "refine", "alpha=0.01", "alpha=0.0001"]
    assert (
        rows[0][0] == "Mine" and rows[0][1:] == rows[2][1:] and r"$\alpha$ = 0.01" in (folder / "study.tex").read_text()
    )
    assert main(["study", str(file), "--refine", "0,1,2", "--finest"]) == 0
    assert "objective_order" in capsys.readouterr().out


def test_study_and_compare_write_tables_and_plots(folder, capsys):
    assert (
        main(
            [
                "study",
                "poisson",
                "--refine",
                "0,1,2",
                "--set",
                "alpha=1e-2,1e-4",
                "--preconditioner",
                "multigrid,presb",
                "--output",
                str(folder),
                "--plot",
            ]
        )
        == 0
    )
    assert "control_order" in capsys.readouterr().out
    rows = list(csv.DictReader((folder / "study.csv").read_text().splitlines()))
    assert len(rows) == 12 and float(rows[-1]["state_order"]) > 1.8
    words = [
        "compare",
        "state-bound",
        "--refine",
        "0",
        "--method",
        "sqp,newton,gradient",
        "--json",
        "--output",
        str(folder),
        "--plot",
    ]
    assert main(words) == 0
    sqp, newton, gradient = json.loads(capsys.readouterr().out)["rows"]
    assert newton["distance"] < 1e-5 and newton["pde_solves"] > sqp["pde_solves"] and "too stiff" in gradient["note"]
    assert (folder / "study.png").exists() and (folder / "compare.png").exists()
    assert main(words) == 2


def assert_resumes(trouble, folder, ranks):
    resumed = run("run", trouble, "--output", folder / "run", "--resume", "--json", ranks=ranks)
    assert resumed.returncode == 0, resumed.stderr
    summary = json.loads(resumed.stdout)
    assert summary["objective"] == pytest.approx(kkt.solve(semilinear.build(1)).objective, rel=1e-9)
    assert sum(line.split()[0].isdigit() for line in resumed.stderr.splitlines()) < summary["iterations"]
    assert not list((folder / "run").glob("checkpoint*"))


@pytest.mark.parametrize(
    ("number", "ranks"),
    [*(pytest.param(each, 1, marks=pytest.mark.slow) for each in (signal.SIGINT, signal.SIGTERM)), (signal.SIGUSR1, 2)],
)
def test_resume_after_a_signal_on_other_ranks(trouble, folder, number, ranks):
    words = command("run", trouble, "--set", "fault=slow", "--output", folder / "run", ranks=ranks)
    default_interrupt = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(
        words, env=dict(os.environ), stdout=subprocess.PIPE, text=True, **default_interrupt
    ) as process:
        next(line for line in process.stdout if line.split()[0] == "1")
        process.send_signal(number)
        assert process.wait(60) == 128 + number
    assert_resumes(trouble, folder, ranks=3 - ranks)


def test_resume_after_a_kill_during_a_write_on_fewer_ranks(trouble, folder):
    assert run("run", trouble, "--set", "fault=kill", "--output", folder / "run", ranks=2).returncode != 0
    assert len(list((folder / "run").glob("checkpoint-*.h5"))) == 2
    assert_resumes(trouble, folder, ranks=1)


@pytest.mark.parametrize(("fault", "code"), [("crash", 3), ("refusal", 2)])
def test_an_exception_on_one_rank_ends_the_job(trouble, fault, code):
    finished = run("run", trouble, "--set", f"fault={fault}", ranks=2, timeout=120)
    assert finished.returncode == code and "only on this rank" in finished.stderr


def test_a_wheel_works_outside_the_checkout(folder):
    subprocess.run(
        [
            "cp",
            "-r",
            *(
                ROOT / name
                for name in (
                    "kktsolve",
                    "preconditioners",
                    "problems",
                    "setup.cfg",
                    "pyproject.toml",
                    "README.md",
                    "LICENSE",
                )
            ),
            folder,
        ],
        check=True,
    )
    built = run("-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "-w", folder / "dist", folder, python=True)
    assert built.returncode == 0, built.stderr
    (wheel,) = (folder / "dist").glob("*.whl")
    zipfile.ZipFile(wheel).extractall(folder / "site")
    (folder / "site" / "problems.py").write_text("raise SystemExit('a user module of the same name')")
    script = (
        "import kktsolve.problems as p; from kktsolve.cli.main import main; print(p.__file__);"
        "raise SystemExit(main('run stokes --refine 1 -multigrid_vanka'.split()))"
    )
    finished = run("-c", script, python=True, cwd=folder / "site")
    assert finished.returncode == 0 and finished.stdout.startswith(str(folder / "site")), finished.stderr


def test_questions_about_an_optimum(folder, capsys):
    words = "run aquifer --refine 0 --json --choose-weight deviation --sensitivity deviation,recharge --posterior"
    assert main([*words.split(), "--output", str(folder), "--plot"]) == 0
    found = json.loads(capsys.readouterr().out)
    deviation, (spread,) = found["sensitivities"][0], found["posterior"]
    assert found["stages"][-1]["misfit"] == pytest.approx(50, rel=1e-3)
    # The prior's term is inversely proportional to the square of the deviation.
    assert deviation["derivative"] == pytest.approx((50 - 2 * found["objective"]) / deviation["value"], rel=1e-2)
    assert 0 < spread["least_deviation"] < spread["largest_deviation"] < 1.3 * deviation["value"]
    assert (folder / "spread.png").exists() and (folder / "weights.png").exists()
    assert main(["run", "aquifer", "--refine", "0", "--sensitivity", "rain"]) == 2
    assert "Valid: deviation," in capsys.readouterr().err


def test_an_estimate_is_printed_and_drawn(folder, capsys):
    assert main(["run", "state-bound", "--refine", "2", "--json", "--estimate", "--output", str(folder), "--plot"]) == 0
    printed = capsys.readouterr()
    found = json.loads(printed.out)
    assert 0.5 < found["estimate"]["total"] / (29 / 96 / math.pi - found["objective"]) < 2
    assert "Estimated error" in printed.err and (folder / "error.png").exists()


def test_controls_are_written_simulated_and_planned_again(folder, capsys):
    plate, file = ["heated-plate", "--refine", "0", "--set", "steps=6", "--json"], str(folder / "power.csv")

    def answer(*words):
        assert main([words[0], *plate, *words[1:]]) == 0
        return json.loads(capsys.readouterr().out)

    objective = answer("run", "--controls", file)["objective"]
    assert answer("simulate", "--control", file)["objective"] == pytest.approx(objective, rel=1e-7)
    assert answer("simulate", "--control", "600")["violation"] > 100
    rows = answer("loop", "--steps", "3", "--output", str(folder), "--plot")["rows"]
    assert [row["t"] for row in rows] == [0, 100, 200] and rows[0]["objective"] == pytest.approx(objective, rel=1e-5)
    assert (folder / "loop.png").exists() and "heater 1" in (folder / "loop.csv").read_text()
