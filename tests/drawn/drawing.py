"""Recipes for small problems, drawn from the whole interface. The first choice of each feature is the plain one."""

from types import SimpleNamespace

import numpy as np

KINDS = (
    *("source", "indicator", "marked", "flux", "submesh", "dirichlet", "cubic"),
    *("coefficient", "vector", "number", "numbers", "capacity"),
)
# These change the forms. Runs of seeds share them, which saves compiling.
FORMS = {
    "dimension": (1, 1, 2),
    "state": ("scalar", "scalar", "pair", "with number"),
    "reaction": ("none", "none", "cubic", "switch"),
    "first": KINDS,
    "second": ("none", "number", "vector") * 3 + ("none", "initial"),
    "cost": ("L2", "L2", "H1") * 3 + ("rate",),
    "tracking": ("form", "Integral", "mean", "readings") * 3 + ("terminal", "over time"),
    "boundary": ("fixed", "fixed", "fixed", "natural", "nullspace"),
    "alias": (False, True),
}
SEEDS_PER_FORM = 16
LIMITS = "state", "mixed", "wall", "total", "rate", "integral", "both sides", "equals", "terminal", "by number"
# Time, scenarios and further solves cost most, and so are drawn less often.
OTHERS = {
    "scheme": (None,) * 8 + ("dG0", "cG1"),
    "hierarchy": (False, True),
    "initial": ("number", "Constant", "Function", "expression", "state", "periodic"),
    "mass": ("given", "default"),
    "roles": ("controls", "controls", "second static", "static"),
    "data": ("expression", "function", "list", "Trajectory", "chained", "chained in reverse", "read in reverse"),
    "moving": (False, False, False, True),
    "bounds": ("none", "none", "number", "Constant", "Function", "in time", "infinite entries", "by component"),
    "pairs": ("one pair", "list of pairs", "by side"),
    "sparsity": ("none", "none", "none", "number", "Constant", "Function"),
    "control_bcs": (False, False, False, True),
    "limit": ("none",) * 8 + LIMITS,
    "other limit": ("none",) * 20 + LIMITS,
    "level": ("Constant", "Constant", "Function", "infinite entries", "infinite at first", "number"),
    "scenarios": ("none",) * 12 + ("Constant", "local defect", "bound", "readings"),
    "weights": ("equal", "given", "with zero"),
    "risk": (None, None, 0.5),
    "ensemble": (False, True),
    "method": ("sqp",) * 6 + ("semismooth-newton", "interior-point", "interior-point", "newton", "lbfgs"),
    "solver": ("default", "default", "default", "direct", "nested"),
    "reversed": (False, True),
    "guess": (False, True),
    "units": (False, True),
    "idle": (False, False, True),
    "again": ("no",) * 9 + ("second solve", "resume", "as a guess"),
}
TIMES = np.array([0, 0.2, 0.3, 0.5])
NUMBERS = "cubic", "number", "numbers"
POINTS = np.array([[0.31, 0.42], [0.73, 0.6], [0.52, 0.13]])
READINGS, READING_TIMES, READING_WEIGHTS = np.array([0.9, 1.4, 0.6]), [0.1, 0.5, 0.3], np.array([1, 0.5, 2])
ALPHA, BETA, LOWER, UPPER = 0.02, 0.02, -0.5, 1.5
GAINS, UPPERS, DEFECTS = (0.5, 2, 1), (1.5, 0.8, np.inf), (0, 4, 0)
WEIGHTS = {"equal": None, "given": (1, 2, 4), "with zero": (3, 0, 1)}


def picked(features, seed):
    random = np.random.default_rng(seed)
    return {name: choices[random.integers(len(choices))] for name, choices in features.items()}


def drawn(seed):
    """Return a recipe, without the features that mean nothing beside its others."""
    picks = picked(FORMS, [0, seed // SEEDS_PER_FORM]) | picked(OTHERS, [1, seed])
    r = SimpleNamespace(**{name.replace(" ", "_"): value for name, value in picks.items()})
    if r.first == "capacity" or r.second == "initial" or r.cost == "rate" or r.tracking in ("terminal", "over time"):
        r.scheme = r.scheme or ("dG0", "cG1")[seed % 2]
    is_singular = r.state == "scalar" and r.reaction == "none" and r.first not in ("dirichlet", "cubic", "coefficient")
    r.boundary = "natural" if r.boundary == "nullspace" and (r.scheme or not is_singular) else r.boundary
    r.moving = bool(r.moving and r.scheme and r.first != "submesh")
    r.initial = "expression" if r.second == "initial" else r.initial
    r.moving &= r.initial != "periodic"
    r.mass = "given" if r.first == "capacity" or r.moving else r.mass
    r.kinds = [r.first] + [r.second] * (r.second != "none")
    r.static = [r.roles == "static" and r.cost != "rate", r.roles != "controls" or r.second == "initial"]
    r.static = [bool(r.scheme and each) for each in r.static[: len(r.kinds)]]
    r.control_bcs &= r.first == "source"
    r.scenarios = "Constant" if r.scenarios == "readings" and r.tracking != "readings" else r.scenarios
    r.bounds = "Constant" if r.scenarios == "bound" else r.bounds
    r.bounds = "Constant" if r.bounds == "in time" and not r.scheme else r.bounds
    r.level = "Constant" if r.level == "infinite at first" and not r.scheme else r.level
    if r.scenarios == "none":
        r.weights, r.risk = "equal", None
    r.ensemble &= r.scenarios != "none" or bool(r.scheme and r.method not in ("newton", "lbfgs"))
    numbers = [i for i, kind in enumerate(r.kinds) if kind in NUMBERS]
    possible = {
        "mixed": r.first in ("source", "capacity"),
        "total": bool(numbers),
        "rate": bool(r.scheme and not r.static[0] and r.first in ("source", "number", "numbers", "vector")),
        "terminal": bool(r.scheme),
        "by number": r.second == "number" and (not r.scheme or r.static[1]),
    }
    r.limits = [each for each in dict.fromkeys([r.limit, r.other_limit]) if each != "none" and possible.get(each, True)]
    if r.method == "lbfgs" and (r.limits or r.idle or r.risk):
        r.method = "newton"
    is_sharing_steps = r.ensemble and r.scenarios == "none"
    if r.solver == "direct" and (r.method in ("newton", "lbfgs") or is_sharing_steps):
        r.solver = "default"
    r.hierarchy |= r.solver == "nested"
    return r


def least_source(recipe):
    """The source is this plus x. With a null space, bounded controls must be able to balance it in all scenarios."""
    if recipe.boundary != "nullspace":
        return 0.5
    return -0.4 if recipe.scenarios == "none" else -0.5


def is_convex(recipe):
    return recipe.reaction == "none" and recipe.first not in ("cubic", "coefficient")


def features(recipe):
    """Return the features that a recipe has in effect, each as a name and a value."""
    values = {
        name: value for name, value in vars(recipe).items() if not isinstance(value, list) and "limit" not in name
    }
    in_time = "initial", "mass", "roles", "data"
    return {
        *(item for item in values.items() if recipe.scheme or item[0] not in in_time),
        *(("limit", each) for each in recipe.limits),
    }


def described(recipe):
    """Name the features that are not the plain ones."""
    plain = {name: choices[0] for name, choices in (FORMS | OTHERS).items()}
    return ", ".join(
        f"{name}={value}" for name, value in sorted(features(recipe), key=str) if value != plain.get(name, False)
    )
