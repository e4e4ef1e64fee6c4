"""Problems drawn from the whole interface are refused for a documented reason, or have the optimum of a dense solver.

The order of controls and constraints, the first guess, the units and an idle constraint are features that only
kktsolve sees, so they must not change its answer. A problem that is not convex may have another local minimum, which
the dense solver must then confirm. For a long run, on any number of ranks:

    scripts/run mpiexec -n 3 python tests/drawn/test_drawn_problems.py FIRST_SEED LAST_SEED [STRIDE]
"""

import re
import shutil
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from itertools import combinations

import drawing
import numpy as np
import pytest
from dense_solver import Dense
from firedrake import COMM_WORLD as WORLD
from posing import Posed, nodes_and_cells

import kktsolve as kkt

REFUSALS = ("as cG1 is, if the initial value has parameters", "an ensemble needs method='sqp'")
SHALLOW = "gains under 1e-08 of the objective's scale"
# Each of these tries a safeguard of the optimisers that no other test needs.
HARD_SEEDS = 111, 204, 317, 328, 435, 531, 641, 941, 1070, 1356, 1691


def _results(posed, folder):
    r = posed.r
    options = {"preconditioner": "direct" if r.solver == "direct" else None, "nested": r.solver == "nested" or None}
    solver = kkt.Solver(posed.problem(), r.method, **options)
    if r.again == "resume":
        kkt.solve(posed.problem(), r.method, callback=lambda entry: entry["iteration"] > 1, output=folder, **options)
        yield (result := kkt.solve(Posed(r, posed.levels).problem(), r.method, output=folder, resume=True, **options))
        stored = kkt.load(folder)
        assert stored.multipliers.keys() == result.multipliers.keys() and stored.verification == result.verification
        return
    yield (result := solver.solve())
    assert _solves_its_linearisation(Posed(r, posed.levels).problem(), result)
    if r.again != "no":
        yield solver.solve(guess=result if r.again == "as a guess" else None)


def _solves_its_linearisation(problem, result):
    try:
        system = kkt.Linearisation(problem, result)
        matrix, rhs = system.matrix, system.rhs
    except kkt.ProblemError as error:
        return re.search("Hessian dense|time steps are shared|no adjoint", str(error))
    with problem._working():
        x, (optimum, image) = problem._instance().iterate(result), matrix.createVecs()
    optimum.array[:] = np.concatenate([x.y, x.u[system._system.free], x.adjoint])
    matrix.mult(optimum, image)
    return (image - rhs).norm() <= 1e-3 * rhs.norm()


def outcome(seed, folder):
    recipe = drawing.drawn(seed)
    dense = Dense(recipe, *nodes_and_cells(recipe))
    expected = dense.optimum()
    posed, verdict = Posed(recipe, dense.levels), "matched"
    try:
        with warnings.catch_warnings():
            # These problems are too small to say anything about preconditioners.
            warnings.filterwarnings("ignore", ".*Moving to", kkt.SolverWarning)
            for result in _results(posed, folder):
                doubts = [*result.verification.not_checked.values()]
                assert result.converged and all(SHALLOW in each for each in doubts), result.verification
                verdict = "matched at a shallow saddle" if doubts else verdict
                # Pointwise constraints are met to a tolerance.
                is_penalised = {"state", "mixed", "wall", "total", "rate"}.intersection(recipe.limits)
                found = pytest.approx(result.objective / posed.price, rel=1e-4 if is_penalised else 1e-6)
                if expected != found and not drawing.is_convex(recipe):
                    expected, verdict = dense.optimum_near(posed.values_in(result)), "matched another local minimum"
                assert expected == found, (expected, found)
    except kkt.ProblemError as error:
        if not re.search("|".join(REFUSALS), str(error)):
            raise
        return "refused"
    return verdict


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in (*range(16, 400, 16), *HARD_SEEDS))]
)
def test_a_drawn_problem_has_the_optimum_of_a_dense_solver(seed, folder):
    print(drawing.described(drawing.drawn(seed)))
    assert outcome(seed, folder) in ("matched", "matched another local minimum", "refused")


IN_TIME = [seed for seed in range(0, 1200, 16) if drawing.drawn(seed).scheme]


@pytest.mark.costly
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed != IN_TIME[0])) for seed in IN_TIME]
)
def test_a_drawn_problem_is_certified_with_a_scheme_of_higher_order(seed, folder):
    recipe = drawing.drawn(seed)
    dense = Dense(recipe, *nodes_and_cells(recipe))
    dense.optimum()
    recipe.scheme = {"dG0": ("dG1", "dG2")[seed // 16 % 2], "cG1": "cG2"}[recipe.scheme]
    print(drawing.described(recipe))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Moving to", kkt.SolverWarning)
        try:
            assert all(result.converged for result in _results(Posed(recipe, dense.levels), folder))
        except kkt.ProblemError as error:
            assert re.search("|".join(REFUSALS), str(error))


@pytest.mark.costly
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(16, 400, 16))])
def test_a_drawn_problem_has_the_same_estimate_in_any_units(seed):
    recipe, shares = drawing.drawn(seed), []
    dense = Dense(recipe, *nodes_and_cells(recipe))
    dense.optimum()
    print(drawing.described(recipe))
    for recipe.units in (False, True):
        posed = Posed(recipe, dense.levels)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Moving to", kkt.SolverWarning)
            try:
                problem = posed.problem()
                shares.append(kkt.estimate(problem, kkt.solve(problem)).total / posed.price)
            except kkt.ProblemError as error:
                assert re.search("|".join([*REFUSALS, "cannot be estimated"]), str(error))
                return
    assert shares[0] == pytest.approx(shares[1], rel=0.05, abs=1e-6)


@pytest.mark.serial
def test_two_thousand_seeds_draw_every_feature_and_nearly_every_pair():
    def pairs(seeds):
        return {
            pair for seed in seeds for pair in combinations(sorted(drawing.features(drawing.drawn(seed)), key=str), 2)
        }

    found, possible = pairs(range(2000)), pairs(range(0, 8000 * drawing.SEEDS_PER_FORM, drawing.SEEDS_PER_FORM))
    assert {each for pair in possible for each in pair} == {each for pair in found for each in pair}
    assert len(found & possible) > 0.97 * len(possible)


if __name__ == "__main__":
    first, last, *stride = map(int, sys.argv[1:])
    counts = Counter()
    for number in range(first, last + 1, *stride):
        path = WORLD.bcast(tempfile.mkdtemp() if WORLD.rank == 0 else None)
        try:
            counts[verdict := outcome(number, path)] += 1
        except Exception:
            verdict = f"FAILED {drawing.described(drawing.drawn(number))}\n{traceback.format_exc(-2)}"
            counts["failed"] += 1
        WORLD.barrier()
        if WORLD.rank == 0:
            print(number, verdict, flush=True)
            shutil.rmtree(path)
    print(dict(counts)) if WORLD.rank == 0 else None
    sys.exit(bool(counts["failed"]))
