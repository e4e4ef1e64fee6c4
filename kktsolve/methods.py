"""The optimisation methods by name, with their options. Importing this is cheap."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from kktsolve.errors import ProblemError, unknown_choice

PRECONDITIONERS = (
    "multigrid",
    "schur",
    "presb",
    "augmented-lagrangian",
    "paradiag",
    "reduced",
    "direct",
    "sweeps",
    "coupled-sweeps",
    "scenarios",
)
# The name of a preconditioner, or its class.
Kind = str | type


def name_of(kind: Kind) -> str:
    """Return what results and messages call a preconditioner. A subclass does not pass for its parent."""
    if isinstance(kind, str):
        return kind
    name = str(vars(kind).get("name", kind.__name__))
    return name.replace("_", "-") if kind.__module__.startswith("kktsolve.") else name


def check_preconditioner(value: Any) -> None:
    if isinstance(value, str):
        if value not in PRECONDITIONERS:
            raise unknown_choice("preconditioner", value, PRECONDITIONERS)
    elif not (isinstance(value, type) and hasattr(value, "krylov_defaults")):
        found = f"the class {value.__name__}" if isinstance(value, type) else f"an instance of {type(value).__name__}"
        raise ProblemError(
            f"A preconditioner is a name, or a subclass of kktsolve.preconditioners.KKTPreconditioner, not {found}."
        )


@dataclass(frozen=True)
class Method:
    """``driver`` is ``"module:function"``, which takes a model and a ``Run``."""

    driver: str
    max_iterations: int
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_full_space(self) -> bool:
        return self.driver.startswith("fullspace")


_COMMON = {"gamma": None, "violation_tolerance": 1e-6, "nested": None, "verify": True, "design": None}
_FULL_SPACE = {"globalisation": None, "hessian": None}
_REDUCED = {"inner_product": "L2", "memory_budget": None, "checkpointing": "windowing"}

METHODS = {
    "sqp": Method("fullspace.presets:sqp", 100, {**_FULL_SPACE, "inequalities": None}),
    "semismooth-newton": Method("fullspace.presets:semismooth_newton", 200, {**_FULL_SPACE, "inequalities": None}),
    "interior-point": Method("fullspace.presets:interior_point", 200, _FULL_SPACE),
    "reduced-sqp": Method("reduced.reduced_sqp:reduced_sqp", 5000, {"inner_product": "L2", "history_size": 30}),
    "gradient": Method("reduced.first_order:gradient", 20000, _REDUCED),
    "ncg": Method("reduced.first_order:ncg", 5000, {**_REDUCED, "beta": "PR+"}),
    "lbfgs": Method("reduced.first_order:lbfgs", 5000, {**_REDUCED, "history_size": 30}),
    "newton": Method(
        "reduced.newton:newton", 200, {**_REDUCED, "globalisation": "line-search", "hessian": "exact", "forcing": None}
    ),
}

# The full-space methods have this driver for a problem with a shape.
SHAPE_DRIVER = "shapes.trust_region:trust_region"

_CHOICES: dict[str, tuple[Any, ...]] = {
    "nested": (None, True, False),
    "design": (None, True, False),
    "verify": (True, False),
    "inner_product": ("L2", "H1", "euclidean"),
    "checkpointing": ("windowing", "binomial"),
    "beta": ("FR", "PR", "PR+"),
    "globalisation": ("line-search", "trust-region"),
    "hessian": ("exact", "gauss-newton"),
}
_FULL_SPACE_CHOICES = _CHOICES | {
    "globalisation": ("funnel", "feasible"),
    "hessian": ("adaptive", "exact", "gauss-newton"),
    "inequalities": ("active-sets", "barriers"),
}
_COUNTS = ("max_iterations", "history_size")


def checked_options(method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return all options of a method, with ``given`` in place of the defaults."""
    if method not in METHODS:
        raise unknown_choice("method", method, METHODS)
    entry = METHODS[method]
    options = {"rtol": 1e-8, "max_iterations": None, "preconditioner": None, **_COMMON, **entry.options}
    for name, value in given.items():
        if name not in options:
            raise unknown_choice(f"option of the method '{method}'", name, options)
        if value is not None:
            _check_value(name, value, _FULL_SPACE_CHOICES if entry.is_full_space else _CHOICES)
            options[name] = value
    if options["preconditioner"] is not None and not entry.is_full_space:
        raise ProblemError(f"The method '{method}' solves no KKT system, so it takes no preconditioner.")
    return options


def _check_value(name: str, value: Any, choices: Mapping[str, tuple[Any, ...]]) -> None:
    if name == "preconditioner":
        check_preconditioner(value)
    elif name in choices:
        if value not in choices[name]:
            raise unknown_choice(name, value, map(str, choices[name]))
    elif name in _COUNTS:
        if not isinstance(value, Integral) or int(value) < (name != "max_iterations"):
            raise ProblemError(f"{name} must be a positive whole number, not {value!r}.")
    elif not (name == "forcing" and callable(value)) and not (
        isinstance(value, Real) and 0 < float(value) < float("inf")
    ):
        raise ProblemError(f"{name} must be a positive number, not {value!r}.")
