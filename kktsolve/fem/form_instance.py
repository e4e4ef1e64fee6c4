"""A problem in UFL with its present data, as a solver sees it."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Hashable

from kktsolve.errors import ProblemError, SolverWarning
from kktsolve.fem.coarse_arguments import Coarsener
from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.fingerprint import fingerprint
from kktsolve.fem.form_model import FormModel
from kktsolve.fem.from_solution import SolutionReader
from kktsolve.fem.memo import Memo
from kktsolve.fem.prolongation import coarser_mesh
from kktsolve.fem.to_solution import SolutionWriter
from kktsolve.instance import Instance
from kktsolve.linalg.parallel import Array
from kktsolve.model import Iterate
from kktsolve.problem.arguments import Arguments, TransientArguments
from kktsolve.problem.reading import read
from kktsolve.problem.statement import Statement
from kktsolve.result import Solution


class FormInstance(Instance):
    model: FormModel
    has_mesh = True

    def __init__(self, arguments: Arguments, statement: Statement, memo: Memo, prefix: str) -> None:
        self.arguments, self.statement, self.discrete = arguments, statement, Discretisation(statement, memo)
        self.model = FormModel(self.discrete, prefix)
        self.guess = self.model.guess

    @property
    def numbering(self) -> Hashable:
        discrete = self.discrete
        masks = [discrete.free, *(c.kept for c in discrete.controls), *(c.nodes for c in discrete.constraints)]
        sizes = discrete.states.size, discrete.constraint_layout.size, len(discrete.integrals)
        return *sizes, *(hashlib.sha1(mask.tobytes()).digest() for mask in masks)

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

    def fingerprint(self) -> dict[str, object]:
        return fingerprint(self.model)

    def coarsened(self, prefix: str) -> FormInstance | None:
        if coarser_mesh(self.statement.mesh) is None:
            return None
        # The user has had this problem's warnings already.
        with warnings.catch_warnings(action="ignore", category=SolverWarning):
            try:
                arguments = Coarsener(self.statement.mesh)(self.arguments)
                is_transient = isinstance(arguments, TransientArguments)
                statement = read(arguments, arguments.state.copy(deepcopy=True) if is_transient else None)
                return FormInstance(arguments, statement, Memo(statement.mesh), prefix)
            except (ProblemError, NotImplementedError):
                return None
