"""Finding problems by name or file, and their parameters."""

from __future__ import annotations

import ast
import inspect
import runpy
import sys
import textwrap
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from fractions import Fraction
from importlib import import_module
from pathlib import Path
from typing import Any

from kktsolve import problems
from kktsolve.errors import ProblemError, SolverWarning, unknown_choice

_RESERVED = "refine", "ensemble"


def files() -> dict[str, Path]:
    return {path.stem.replace("_", "-"): path for path in sorted(Path(problems.__file__).parent.glob("[a-z]*.py"))}


def description() -> str:
    """Describe every problem. The files are parsed and not imported, which keeps this quick."""
    entries = []
    for name, path in files().items():
        module = ast.parse(path.read_text(encoding="utf-8"))
        (build,) = (node for node in module.body if isinstance(node, ast.FunctionDef) and node.name == "build")
        pairs = zip(build.args.args, build.args.defaults, strict=True)
        defaults = "  ".join(f"{key.arg}={ast.literal_eval(value)}" for key, value in pairs if key.arg != "ensemble")
        paragraphs = [
            str(ast.get_docstring(module)).split("\n\n")[0],
            (ast.get_docstring(build) or "").replace("``", ""),
        ]
        lines = [
            line for text in (" ".join(" ".join(paragraphs).split()), defaults) for line in textwrap.wrap(text, 96)
        ]
        entries.append("\n    ".join([name, *lines]))
    return "\n".join(entries)


def find(name: str) -> dict[str, Any]:
    """Return the names that a catalogue problem or a problem file defines."""
    if name in files():
        # Whoever runs one of our problems cannot change its elements.
        warnings.filterwarnings("ignore", ".*has degree 2 or more", SolverWarning)
        return vars(import_module(f"kktsolve.problems.{files()[name].stem}"))
    if not name.endswith(".py"):
        raise unknown_choice("problem", name, [*files(), "or a FILE.py"])
    if not Path(name).is_file():
        raise ProblemError(f"The problem file {name} does not exist.")
    # As for a script, modules next to the file can be imported.
    sys.path.insert(0, str(Path(name).resolve().parent))
    try:
        names = runpy.run_path(name)
    except SyntaxError as error:
        raise ProblemError(f"{error.filename}, line {error.lineno}: {error.msg}.") from None
    if not callable(names.get("build")):
        raise ProblemError(f"{name} must define a function build(refine, **parameters) that returns the problem.")
    return names


def value_of(text: str) -> Any:
    """Read a number, a fraction, none, true, false or a Python literal; anything else is text."""
    words = {"none": None, "true": True, "false": False}
    if text.lower() in words:
        return words[text.lower()]
    for read in (ast.literal_eval, float, lambda text: float(Fraction(text))):
        with suppress(ValueError, SyntaxError, ZeroDivisionError):
            return read(text)
    return text


def assignments(flag: str, items: Sequence[str]) -> dict[str, str]:
    for item in items:
        if "=" not in item:
            raise ProblemError(f"{flag} takes KEY=VALUE, not {item!r}.")
    return {key.strip(): text.strip() for key, text in (item.split("=", 1) for item in items)}


def parameter(build: Callable[..., Any], key: str, text: str) -> Any:
    """Return the value of one parameter of ``build``, if it has the kind that the default suggests."""
    signature = inspect.signature(build).parameters
    known = {
        name: p for name, p in list(signature.items())[1:] if name not in _RESERVED and p.kind is not p.VAR_KEYWORD
    }
    if key not in known:
        if key in _RESERVED or not any(p.kind is p.VAR_KEYWORD for p in signature.values()):
            raise unknown_choice("--set key", key, known)
        return value_of(text)
    default, annotation, value = known[key].default, str(known[key].annotation), value_of(text)
    if isinstance(default, str):
        return text
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < float("inf")
    if annotation in ("int", str(int)) and not (is_number and isinstance(value, int) and value >= (default > 0)):
        raise ProblemError(f"--set {key} needs a positive whole number, not {text!r}.")
    wants_number = (isinstance(default, int | float) and not isinstance(default, bool)) or annotation == "float | None"
    if wants_number and not is_number and not (value is None and ("None" in annotation or "empty" in annotation)):
        raise ProblemError(f"--set {key} needs a finite number, not {text!r}.")
    return value


def refinement(build: Callable[..., Any], text: str | None) -> int:
    """Return the refinement that was asked for, or else the default of ``build``."""
    if text is None:
        first = next(iter(inspect.signature(build).parameters.values()), None)
        if first is None:
            raise ProblemError("build must take the number of refinements as its first argument.")
        return first.default if isinstance(first.default, int) else 0
    if not text.strip().isdigit():
        raise ProblemError(f"--refine needs a whole number that is not negative, not {text!r}.")
    return int(text)
