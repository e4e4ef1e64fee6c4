"""Derivatives within a memory budget."""

from math import comb, prod

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import distance, rich_problem

import kktsolve as kkt
from kktsolve.optimisers.reduced import schedules
from kktsolve.optimisers.reduced.windowing import follow
from kktsolve.problems import burgers


class Counting:
    """A sweep whose state is the number of its time point."""

    def __init__(self):
        self.reversed = []

    def forward(self, point, previous):
        assert previous == (point - 1 if point else None)
        return point

    def backward(self, point, state):
        assert state == point
        self.reversed.append(point)


def price(schedule, steps):
    sweep = Counting()
    stored_and_taken = follow(schedule, sweep)
    assert sweep.reversed == list(range(steps, -1, -1))
    return stored_and_taken


def test_the_example_of_becker_meidner_and_vexler():
    assert price(schedules.windowing(500, (5, 10, 10)), 500) == (24, 1301)


@given(st.lists(st.integers(2, 7), min_size=1, max_size=4))
def test_storage_and_steps_are_those_of_theorem_4_1(factors):
    steps = prod(factors)
    expected = sum(factors) - len(factors) + 2, len(factors) * steps - sum(steps // factor for factor in factors) + 1
    assert price(schedules.windowing(steps, factors), steps) == expected


@given(st.integers(1, 400), st.integers(12, 60))
def test_windowing_keeps_any_budget_for_any_step_count(steps, states):
    stored, taken = price(schedules.within_budget("windowing", steps, states), steps)
    assert stored <= states
    assert (taken == steps) == (states > steps)


@given(st.integers(1, 80), st.integers(2, 12))
def test_binomial_checkpointing_keeps_its_budget_and_its_bound_on_repeats(steps, states):
    stored, taken = price(schedules.within_budget("binomial", steps, states), steps)
    repeats = next(r for r in range(steps + 1) if comb(states - 1 + r, r) >= steps)
    assert stored <= states and taken <= (repeats + 1) * steps


@pytest.mark.parametrize(("scheme", "kind"), [("dG0", "windowing"), ("cG1", "binomial")])
def test_windowed_derivatives_equal_stored_ones(scheme, kind):
    def make():
        return rich_problem(scheme, observed=False)

    stored = kkt.ReducedFunctional(make())
    windowed = kkt.ReducedFunctional(make(), memory_budget=2 * 4 * 8 * 36, checkpointing=kind)
    u, direction = np.random.default_rng(fd.COMM_WORLD.rank).random((2, len(stored.guess())))
    assert windowed(u) == pytest.approx(stored(u), rel=1e-12)
    assert windowed.derivative(u) == pytest.approx(stored.derivative(u), rel=1e-9, abs=1e-13)
    for gauss_newton in (False, True):
        expected = stored.hessian_product(u, direction, gauss_newton)
        assert windowed.hessian_product(u, direction, gauss_newton) == pytest.approx(expected, rel=1e-9, abs=1e-13)


@pytest.mark.costly
def test_a_solve_within_a_budget_returns_the_control_and_the_last_state():
    result = kkt.solve(burgers.build(cells=10, steps=8), "lbfgs", memory_budget=10 * 8 * 9, rtol=1e-5)
    full = kkt.solve(burgers.build(cells=10, steps=8))
    assert distance(result.control, full.control) < 1e-3 and result.objective == pytest.approx(full.objective)
    assert list(result.state.times) == [1] and distance(result.state[-1], full.state[-1]) < 1e-3


def test_a_budget_that_is_too_small_says_what_is_needed():
    with pytest.raises(kkt.ProblemError, match=r"windowing over 8 steps needs 5.*binomial"):
        kkt.solve(burgers.build(cells=10, steps=8), "lbfgs", memory_budget=3 * 8 * 9)
