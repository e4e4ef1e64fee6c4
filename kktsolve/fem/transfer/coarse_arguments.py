"""The arguments of a problem, restated on the next coarser mesh."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import firedrake as fd
import ufl

from kktsolve.fem.time.trajectory import Trajectory
from kktsolve.fem.transfer.prolongation import coarser_mesh, prolongation
from kktsolve.problem import spaces
from kktsolve.problem.arguments import Arguments
from kktsolve.problem.bounds import capped
from kktsolve.problem.conditions import value_of
from kktsolve.problem.constraints import IntegralConstraint, PointwiseConstraint
from kktsolve.problem.expressions import is_symbolic, ordered_terminals
from kktsolve.problem.functionals import Integral, Rate, of_kind, rate, with_forms
from kktsolve.problem.meshes import lineage, meshes_of
from kktsolve.problem.observations import Observations
from kktsolve.problem.priors import Matern
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import anywhere, count


class Coarsener:
    """Replaces every Function by one coarse copy, wherever it occurs. Constants stay as they are."""

    def __init__(self, mesh: Any) -> None:
        self.mesh = coarser_mesh(mesh)
        self.functions: dict[Any, Any] = {}

    def __call__(self, value: Any) -> Any:
        if is_symbolic(value) and any(len(lineage(mesh)) > 1 for mesh in meshes_of(value)):
            raise NotImplementedError("A submesh has no coarser one.")
        if isinstance(value, fd.Function):
            if value not in self.functions:
                self.functions[value] = rate(self(value.of)) if isinstance(value, Rate) else self._injected(value)
            return self.functions[value]
        if of_kind(Integral, value):
            return fd.replace(with_forms(value, self), {each: self(each) for each in of_kind(fd.Function, value)})
        if isinstance(value, ufl.Form | ufl.core.expr.Expr) and not isinstance(value, fd.Constant):
            for terminal in ordered_terminals(value):
                self(terminal)
            return internals.coarsened(value, self.functions)
        if isinstance(value, fd.DirichletBC):
            if type(value) is not fd.DirichletBC:
                raise NotImplementedError("A subclass may choose nodes that a coarser mesh lacks.")
            return fd.DirichletBC(internals.coarsened(value.function_space()), self(value_of(value)), value.sub_domain)
        if isinstance(value, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis) or internals.is_space(value):
            return internals.coarsened(value)
        if isinstance(value, ufl.Measure):
            if value.ufl_domain() is not None and len(lineage(value.ufl_domain())) > 1:
                raise NotImplementedError("A submesh has no coarser one.")
            return value(domain=self.mesh)
        if isinstance(value, Arguments | PointwiseConstraint | IntegralConstraint | Matern):
            return replace(value, **{entry.name: self(getattr(value, entry.name)) for entry in fields(value)})
        if isinstance(value, Observations):
            return value.of_quantity(self(value.of))
        if isinstance(value, Mapping):
            return {self(target): self._source(source) for target, source in value.items()}
        return type(value)(map(self, value)) if isinstance(value, list | tuple) else value

    def _source(self, source: Any) -> Any:
        def coarse(value: Any) -> Any:
            return self._injected(value) if isinstance(value, fd.Function) else self(value)

        if is_symbolic(source):
            return self(source)
        if isinstance(source, Trajectory) or callable(source):
            return lambda time: coarse(source(time))
        return [coarse(value) for value in source]

    def _injected(self, function: fd.Function) -> fd.Function:
        coarse = fd.Function(internals.coarsened(function.function_space()), name=function.name())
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
