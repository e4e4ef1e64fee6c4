"""A problem in UFL with its present data, as a solver sees it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import numpy as np

from kktsolve.errors import ProblemError, SolverWarning
from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.fingerprint import fingerprint
from kktsolve.fem.first_fingerprint import first_fingerprint
from kktsolve.fem.form_model import FormModel
from kktsolve.fem.forms.form_cache import FormCache
from kktsolve.fem.time.snapshot import Snapshot
from kktsolve.fem.transfer.coarse_arguments import Coarsener
from kktsolve.fem.transfer.from_solution import SolutionReader
from kktsolve.fem.transfer.prolongation import coarser_mesh
from kktsolve.fem.transfer.to_solution import SolutionWriter
from kktsolve.fem.verification.assembly import PlainAssembly
from kktsolve.fem.verification.candidate import Candidate
from kktsolve.fem.verification.certificate import ScenarioCheck, certify, not_checked
from kktsolve.model.claims import Certificate, Claim
from kktsolve.model.instance import Instance
from kktsolve.model.records import FinalIterate, Iterate, Pair
from kktsolve.problem.arguments import Arguments, meshes_in
from kktsolve.problem.reading import read, resolved
from kktsolve.problem.statement import Statement
from kktsolve.result import Solution
from kktsolve.runtime.checksums import digest
from kktsolve.runtime.parallel import Array, largest
from kktsolve.runtime.shared_cache import SharedCache

_TIGHT = 1e-12


class FormInstance(Instance):
    model: FormModel
    has_mesh, multiplier_shares = True, np.ones(1)

    def __init__(
        self,
        arguments: Arguments,
        statement: Statement,
        cache: FormCache,
        prefix: str,
        shared_cache: SharedCache | None = None,
    ) -> None:
        self.arguments, self.statement = arguments, statement
        self.discrete = Discretisation(statement, cache, shared_cache or SharedCache())
        self.model = FormModel(self.discrete, prefix)
        self.guess = self.model.guess

    @property
    def numbering(self) -> Hashable:
        discrete = self.discrete
        masks = [discrete.free, *(c.kept for c in discrete.controls), *(c.nodes for c in discrete.constraints)]
        sizes = discrete.states.size, discrete.constraint_layout.size, len(discrete.integrals)
        return *sizes, *(digest([mask]) for mask in masks)

    @property
    def members(self) -> list[FormInstance]:
        """The scenarios that this group of ranks holds. A problem without any is its own."""
        return [self]

    def iterates(self, x: Iterate) -> list[Iterate]:
        return [x]

    def split(self, x: Iterate) -> list[Iterate]:
        return [x]

    def join(self, parts: Sequence[Iterate]) -> Iterate:
        return parts[0]

    def shares(self, x: Iterate | None = None) -> Array:
        return np.ones(1)

    def values_of(self, index: int) -> dict[Any, Any]:
        return {}

    def total(self, own: Sequence[Any]) -> Any:
        return own[0]

    def joined(self, duals: Sequence[Pair]) -> Pair:
        return duals[0]

    def shared(self, u: Array) -> Array:
        return u

    def controls_of(self, u: Array) -> Array:
        return u

    def assign(self, x: Iterate) -> list[Array]:
        SolutionWriter(self.model).assign(x)
        return [unknown.read() for unknown in self.discrete.unknowns]

    def restore_guess(self) -> None:
        for unknown, values in zip(self.discrete.unknowns, self.guess, strict=True):
            unknown.write(values)

    def solution(self, x: Iterate) -> Solution:
        return SolutionWriter(self.model).solution(x)

    def iterate(self, solution: Solution) -> Iterate:
        return SolutionReader(self.model).iterate(solution)

    def fingerprint(self, version: int) -> dict[str, object]:
        return fingerprint(self.discrete, meshes_in(self.arguments), self.model.unknowns, version)

    def first_fingerprint(self, ranks: int) -> dict[str, object]:
        return first_fingerprint(self.model, ranks)

    def verify(self, x: Iterate, solution: Solution, claim: Claim) -> Certificate:
        check = self.check(x, solution, claim.of_scenario(0), PlainAssembly())
        return Certificate(certify([check])[0], not_checked(check.candidate))

    def check(
        self, x: Iterate, solution: Solution, claim: Claim, assemble: PlainAssembly, *shares: float
    ) -> ScenarioCheck:
        unavoidable, (nullspace, equation, _, _) = 0.0, self.model.singularity
        if isinstance(x, FinalIterate):
            unavoidable = np.inf if len(equation) else 0.0
        elif len(equation):
            # Data may be slightly incompatible, which the solver has accepted and its own residual leaves out.
            defect = equation.as_dual(equation.of_dual(self.model.at(x.y, x.u).whole_residual))
            unavoidable = largest(self.model.comm, abs(defect))
        states = self._recomputed_states(x.u) if isinstance(x, FinalIterate) else None
        candidate = Candidate(self.arguments, self.discrete, solution, claim, assemble, states)
        return ScenarioCheck(candidate, nullspace, unavoidable, *shares)

    def _recomputed_states(self, u: Array) -> Callable[[int], Array]:
        """Within a memory budget only the last state was kept. The others can be had once each, in their order."""
        sweep, state, found = self.model.adjoint_pass(u, _TIGHT), self.discrete.state, None
        controls, partition = self.discrete.control_layout.unpack(u), self.discrete.partition

        def at(point: int) -> Array:
            nonlocal found
            step, stage = partition.place(point)
            if stage == 0 or step == 0:
                found = sweep.forward(step, found)
            assert found is not None
            return state.coefficients(point, {**controls, state.segment: {point: found.y[stage * (step > 0)]}})

        return at

    def frozen(self, may_store: bool) -> Callable[[], AbstractContextManager[None]]:
        self.discrete.clock.freeze(may_store)
        return Snapshot(self.discrete, self.arguments).restored

    @contextmanager
    def unknowns_kept(self) -> Iterator[None]:
        with ExitStack() as restorations:
            for unknown in self.discrete.unknowns:
                restorations.callback(unknown.write, unknown.read())
            yield

    def coarsened(self, prefix: str) -> FormInstance | None:
        if coarser_mesh(self.statement.mesh) is None or self.discrete.clock.moves_mesh:
            return None
        # The user has had this problem's warnings already.
        with warnings.catch_warnings(action="ignore", category=SolverWarning):
            try:
                arguments = Coarsener(self.statement.mesh)(resolved(self.arguments, self.statement))
                statement = read(arguments, None)
                return FormInstance(arguments, statement, FormCache([statement.mesh]), prefix)
            except (ProblemError, NotImplementedError):
                return None
