"""The C files of the package, compiled on first use by Firedrake's own compiler and kept in its cache."""

from __future__ import annotations

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import petsctools
from petsc4py import PETSc

from kktsolve.runtime.firedrake_internals import compile_c


@cache
def _library(variant: str) -> ctypes.CDLL:
    """A variant is the name of a file, followed by any macros that are defined for it, as ``NAME`` or ``NAME=1``."""
    name, *macros = variant.split()
    includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    linked = petsctools.get_petsc_dirs(prefix="-L", subdir="lib")
    loaded = petsctools.get_petsc_dirs(prefix="-Wl,-rpath,", subdir="lib")
    source = (Path(__file__).parents[1] / f"{name}.c").read_text()
    return compile_c(
        "".join(f"#define {macro.replace('=', ' ')}\n" for macro in macros) + source,
        includes,
        (*linked, *loaded, "-lpetsc"),
    )


@cache
def _function(library: str, name: str) -> tuple[Any, Any]:
    return getattr(_library(library), name), PETSc.Log.Event(f"KKTKernel_{name}")


def _address(value: Any) -> int:
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return value.ctypes.data
    return value.handle if isinstance(value, PETSc.Object) else int(value)


def call(library: str, function: str, *arguments: Any) -> None:
    """Call a C function that returns a PETSc error code. Numbers arrive as int64_t or double, the rest as pointers."""
    compiled, event = _function(library, function)
    with event:
        code = compiled(
            *[ctypes.c_double(a) if isinstance(a, float) else ctypes.c_int64(_address(a)) for a in arguments]
        )
    if code:
        raise PETSc.Error(code)


def addresses(values: list[Any]) -> np.ndarray:
    """Return a C array of pointers to arrays or PETSc objects, which the caller must keep alive."""
    return np.array([*map(_address, values)], np.intp)
