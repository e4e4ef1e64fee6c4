"""The fields, controls and pointwise constraints of a discretisation, as quantities with names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

from kktsolve.fem.discretisation import Discretisation
from kktsolve.fem.unknowns.controls import Control
from kktsolve.fem.unknowns.variables import Field
from kktsolve.model.quantities import Parts, Quantities
from kktsolve.problem import spaces
from kktsolve.problem.statement import Inequality, Statement
from kktsolve.runtime.parallel import Array


def _numbered(name: str, sizes: Array) -> Iterator[tuple[str, int]]:
    return ((name + f"[{index}]" * (len(sizes) > 1), int(size)) for index, size in enumerate(sizes))


def _of_control(statement: Statement, control: Control) -> Iterator[tuple[str, int]]:
    """Each field of a mixed control, and each number, has its own units."""
    siblings, slots = [each for each in statement.declared if each.role == control.role], len(control.segment.slots)
    for declared in control.declared:
        name = control.role + f"[{siblings.index(declared)}]" * statement.is_listed[control.role]
        if isinstance(control.variable, Field):
            sizes = np.bincount(spaces.field_numbers(control.space)[control.kept], minlength=len(control.space))
        else:
            sizes = np.full(int(np.prod(declared.function.ufl_shape)), control.segment.size > 0)
        yield from _numbered(name, sizes * slots)


def _constraint_name(inequality: Inequality, is_one_of_several: bool) -> str:
    name = f"constraint '{inequality.name}'"
    if inequality.name == "state":
        name = f"{'upper' if inequality.sign > 0 else 'lower'} state bound"
    return name + f"[{inequality.component}]" * is_one_of_several


def parts_of(discrete: Discretisation, *weights: Array) -> Parts:
    """``weights`` are those of the state, the controls and the pointwise constraints."""
    space, slots = discrete.state.space, len(discrete.state.segment.slots)
    fields = np.bincount(spaces.field_numbers(space)[discrete.free], minlength=len(space))
    namesakes = Counter((each.inequality.name, each.inequality.sign) for each in discrete.constraints)
    constraints = [
        (
            _constraint_name(each.inequality, namesakes[each.inequality.name, each.inequality.sign] > 1),
            each.segment.size * len(each.segment.slots),
        )
        for each in discrete.constraints
    ]
    controls = [part for control in discrete.controls for part in _of_control(discrete.statement, control)]
    return Parts(
        *(
            Quantities(discrete.partition.world, tuple(name for name, _ in named), tuple(n for _, n in named), own)
            for named, own in zip(
                (list(_numbered("state", fields * slots)), controls, constraints), weights, strict=True
            )
        )
    )
