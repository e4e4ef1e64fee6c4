"""The arguments of a problem, restated on the next coarser mesh."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd

from kktsolve.fem.transfer.prolongation import coarser_mesh, prolongation
from kktsolve.fem.transfer.restater import Restater
from kktsolve.problem import spaces
from kktsolve.problem.bounds import capped
from kktsolve.problem.conditions import value_of
from kktsolve.problem.expressions import is_symbolic
from kktsolve.problem.meshes import lineage, meshes_of
from kktsolve.problem.shapes.displacement import Displacement
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import anywhere, count


class Coarsener(Restater):
    """Replaces every Function by one coarse copy, wherever it occurs. Constants stay as they are."""

    def __init__(self, mesh: Any) -> None:
        super().__init__()
        self.mesh = coarser_mesh(mesh)

    def __call__(self, value: Any) -> Any:
        if is_symbolic(value) and any(len(lineage(mesh)) > 1 for mesh in meshes_of(value)):
            raise NotImplementedError("A submesh has no coarser one.")
        return super().__call__(value)

    def expression(self, value: Any) -> Any:
        return internals.coarsened(value, self.functions)

    def condition(self, bc: fd.DirichletBC) -> fd.DirichletBC:
        return fd.DirichletBC(internals.coarsened(bc.function_space()), self(value_of(bc)), bc.sub_domain)

    def space(self, value: Any) -> Any:
        return internals.coarsened(value)

    def measure(self, value: Any) -> Any:
        if value.ufl_domain() is not None and len(lineage(value.ufl_domain())) > 1:
            raise NotImplementedError("A submesh has no coarser one.")
        return value(domain=self.mesh)

    def sources(self, value: Mapping[Any, Any]) -> Mapping[Any, Any]:
        return self.restated_sources(value)

    def function(self, function: fd.Function) -> fd.Function:
        kind = Displacement if isinstance(function, Displacement) else fd.Function
        coarse = kind(internals.coarsened(function.function_space()), name=function.name())
        values = internals.read(function)
        if spaces.is_real(function):
            internals.write(coarse, values)
        elif anywhere(self.mesh.comm, values.any()):
            for fine_part, coarse_part in zip(capped(function).subfunctions, coarse.subfunctions, strict=True):
                coarse_part.assign(float(fine_part)) if spaces.is_real(fine_part) else _inject(fine_part, coarse_part)
        return coarse


def _inject(fine: fd.Function, coarse: fd.Function) -> None:
    """Copy the values at shared nodes if all coarse nodes are shared, which is far quicker than Firedrake's way."""
    if spaces.is_nodal(fine.function_space()):
        matrix = prolongation(coarse.function_space().collapse(), fine.function_space().collapse())
        is_shared = 1.0 * (abs(matrix.row_sums() - 1) + abs(matrix.row_sizes() - 1) < 1e-8)
        copies = matrix.transpose_times(is_shared)
        if not count(matrix.comm, copies < 0.5):
            internals.write(coarse, matrix.transpose_times(is_shared * internals.read(fine)) / copies)
            return
    fd.TransferManager().inject(fine, coarse)
