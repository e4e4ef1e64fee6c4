"""Studies of single linear solves and against the finest run, and tables as papers print them."""

import firedrake as fd
import pytest
from support import poisson as plain_poisson
from support import square

import kktsolve as kkt
from kktsolve.io.table import Table
from kktsolve.problems import heat, poisson, semilinear, stokes


def test_linear_solves_are_laid_out_by_mesh_and_parameter():
    seen, options = [], {"parameters": {"alpha": [1e-2, 1e-6]}, "solver_parameters": {"ksp_type": "minres"}}
    table = kkt.study(
        poisson.build, [0, 1], preconditioners=["schur", "presb"], linear=True, report=seen.append, **options
    )
    assert len(seen) == len(table) == 8 and all("MINRES needs" in row["note"] for row in table[4:])
    counts = [kkt.Linearisation(poisson.build(1, alpha)).solve("schur", "minres").iterations for alpha in (1e-2, 1e-6)]
    laid_out = table.pivot("alpha")
    assert laid_out.columns == ["preconditioner", "refine", "alpha=0.01", "alpha=1e-06"]
    assert [[*row.values()] for row in laid_out[1:3]] == [["schur", 1, *counts], ["presb", 0, "-", "-"]]


def test_a_linear_solve_at_the_optimum_that_fails_is_marked():
    (row,) = table = kkt.study(
        semilinear.build, [0], preconditioners=["schur"], linear="optimum", solver_parameters={"ksp_max_it": 2}
    )
    assert not row["converged"] and "iteration limit" in row["note"]
    assert table.pivot("preconditioner") == [{"refine": 0, "preconditioner=schur": "2*"}]


@pytest.mark.costly
def test_errors_against_the_finest_run_are_the_distances_and_show_the_order():
    table = kkt.study(lambda refine: plain_poisson(square(refine, 4)), [0, 1, 3], exact="finest")
    coarse, fine = (kkt.solve(plain_poisson(square(refine, 4))) for refine in (1, 3))
    for name in ("state", "control", "adjoint"):
        moved = fd.Function(fine.state.function_space()).interpolate(getattr(coarse, name))
        assert table[1][f"{name}_error"] == pytest.approx(fd.norm(moved - getattr(fine, name)), rel=1e-6)
    assert table[1]["state_order"] == pytest.approx(2, abs=0.3) and "state_error" not in table[2]
    assert table[1]["objective_error"] == pytest.approx(abs(coarse.objective - fine.objective))


@pytest.mark.parametrize(
    "build", [lambda refine: heat.build(refine, steps=2 * 2**refine), stokes.build], ids=["heat", "flow"]
)
@pytest.mark.costly
def test_errors_against_the_finest_run_fall_in_time_and_for_mixed_states(build):
    _, row, _ = kkt.study(build, [0, 1, 2], exact="finest")
    assert min(row[f"{name}_order"] for name in ("state", "control", "adjoint")) > 0.7


@pytest.mark.serial
def test_markdown_and_latex():
    table = Table([{"nu": 0.002, "my_name": "a|b", "alpha=1e-06": 12}, {"nu": 2.5e-7, "my_name": "50%"}])
    assert table.markdown().splitlines() == [
        "| nu | my_name | alpha=1e-06 |",
        "| ---: | :--- | ---: |",
        r"| 0.002 | a\|b | 12 |",
        "| 2.5e-07 | 50% | - |",
    ]
    assert [line for line in table.latex().splitlines() if line != r"\hline"] == [
        r"\begin{tabular}{rlr}",
        r"$\nu$ & my\_name & $\alpha = 10^{-6}$ \\",
        r"0.002 & a$|$b & 12 \\",
        r"$2.5 \cdot 10^{-7}$ & 50\% & -- \\",
        r"\end{tabular}",
    ]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"linear": "twice"}, "Unknown value of linear"),
        ({"exact": "coarsest"}, "a function or 'finest'"),
        ({"linear": True, "exact": "finest"}, "Leave out exact or linear"),
        ({"linear": True, "rtoll": 1}, "Did you mean 'rtol'"),
    ],
)
def test_a_bad_study_is_refused(options, words):
    with pytest.raises(kkt.ProblemError, match=words):
        kkt.study(poisson.build, [0], **options)
