"""The kind of a problem, as far as it decides how to solve it."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Traits:
    """Facts about a model that are the same on every rank, and never change."""

    # Bounds or an L1 cost on a control, pointwise constraints, and integral constraints.
    has_bounds: bool
    has_pointwise: bool
    has_integrals: bool
    # Some control is a field, and some field has a bound.
    has_fields: bool
    has_bounded_field: bool
    # The Hessian and the Jacobians do not depend on the iterate.
    is_linear_quadratic: bool = False
    # These are known to be convex: the objective, and the whole problem.
    has_convex_objective: bool = False
    is_convex: bool = False
    # The derivatives have entries, and not only products.
    has_matrices: bool = True
    is_transient: bool = False
    is_periodic: bool = False
    # Several ranks share the time steps.
    has_time_ranks: bool = False
    has_scenarios: bool = False
    # The objective is a risk measure with kinks, which is approached in stages.
    has_kinks: bool = False
    # The domain is a control.
    has_shape: bool = False
    # A field that is constant in time acts at every step.
    has_lasting_field: bool = False
    # A control multiplies the state in the equation, and a field multiplies derivatives of the test function.
    has_coefficient: bool = False
    acts_on_derivatives: bool = False

    @property
    def has_inequalities(self) -> bool:
        return self.has_bounds or self.has_pointwise or self.has_integrals

    @property
    def is_layout(self) -> bool:
        """Whether material is placed: a bounded field is a coefficient, under an integral constraint."""
        return self.has_coefficient and self.has_integrals and self.has_bounded_field
