"""The full-space methods, as presets of their ingredients."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kktsolve.model.interface import Model, Point
from kktsolve.optimisers.common.run import Run
from kktsolve.optimisers.fullspace.active_set import ActiveSetOptions
from kktsolve.optimisers.fullspace.interior_point import BarrierOptions
from kktsolve.optimisers.fullspace.regularisation import RegularisationOptions
from kktsolve.optimisers.fullspace.restoration import with_solved_state
from kktsolve.optimisers.fullspace.sqp import SQP, Preset
from kktsolve.runtime.parallel import count


def _is_degenerate(point: Point) -> bool:
    """Return whether other constraints, and not its cost, hold a bounded field. Active sets are then slow."""
    model = point.model
    if not (model.traits.has_bounded_field and model.traits.has_matrices):
        return False
    is_field = (np.isfinite(model.lower) | np.isfinite(model.upper)) & ~model.structure.global_controls
    is_costless = is_field & (point.control_cost.diagonal() == 0)
    return model.traits.is_layout or count(model.comm, point.acting(is_costless)) > 0


def _method(model: Model, run: Run, active_sets: ActiveSetOptions | None) -> SQP:
    """Fill in the options that the user has left open. Without ``active_sets`` the method takes barriers."""
    x, traits, preset = run.begin(model), model.traits, Preset()
    # A coefficient acts through the state, so only a state that belongs to it shows its effect.
    is_feasible = run.choose("globalisation", lambda: "feasible" if traits.has_coefficient else "funnel") == "feasible"
    # A guess of the control alone is worth nothing without its state.
    lacks_state = not traits.is_linear_quadratic and count(model.comm, x.u) and not count(model.comm, x.y)
    solved = with_solved_state(model, x, is_far=is_feasible) if is_feasible or lacks_state else None
    x = solved or x
    point = model.cheaply_at(x.y, x.u)
    point.check_finite()
    is_design = run.is_design(point)
    if active_sets is not None and (
        run.choose("inequalities", lambda: "barriers" if _is_degenerate(point) else "active-sets") == "active-sets"
    ):
        preset = replace(preset, inequalities=active_sets)
    else:
        barriers = BarrierOptions()
        if run.returns:
            # The central path has led back to a saddle point, so start near its end.
            barriers = replace(barriers, push=barriers.push * barriers.least_centring, warm=barriers.least_centring**2)
        # Barriers need no path in γ; it only bounds their stiffness.
        preset = replace(preset, inequalities=barriers, path=replace(preset.path, first=preset.path.stagnant_from))
    preset = replace(
        preset,
        line_search=replace(preset.line_search, keeps_feasible=is_feasible and solved is not None),
        regularisation=RegularisationOptions(run.choose("hessian", lambda: "exact" if is_design else "adaptive")),
    )
    return SQP(run, x, point, preset)


def sqp(model: Model, run: Run) -> None:
    _method(model, run, ActiveSetOptions()).solve()


def semismooth_newton(model: Model, run: Run) -> None:
    _method(model, run, ActiveSetOptions(is_single_loop=True)).solve()


def interior_point(model: Model, run: Run) -> None:
    _method(model, run, None).solve()
