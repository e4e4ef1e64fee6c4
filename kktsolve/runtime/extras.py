"""Optional dependencies."""

from importlib import import_module
from typing import Any

from kktsolve.errors import ProblemError


def require(module: str, extra: str) -> Any:
    """Import a module, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise ProblemError(f"This needs {package}, from the extra kktsolve[{extra}]: pip install {package}") from None
