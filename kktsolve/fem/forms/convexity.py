"""Proving that a form is convex in some Functions, by the rules of disciplined convex programming (Grant, Boyd and Ye).

The rules are sufficient and not necessary.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from enum import Flag, auto
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.renumbering import renumber_indices

from kktsolve.problem import spaces
from kktsolve.problem.elements import Bounding, bounding
from kktsolve.problem.functionals import Composite, Functional
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import count

_C = ufl.classes
# These are linear in their first operand, and keep signs.
_SELECTING = _C.Indexed, _C.IndexSum, _C.ComponentTensor, _C.Restricted, _C.Conj, _C.Real, _C.Variable
_LINEAR = _C.Derivative, _C.Transposed, _C.Sym, _C.Skew, _C.Deviatoric, _C.Trace, _C.ListTensor
_BILINEAR = _C.Inner, _C.Dot, _C.Outer, _C.Cross
_SIZES = _C.CellDiameter, _C.CellVolume, _C.Circumradius, _C.FacetArea


class Known(Flag):
    CONVEX = auto()
    CONCAVE = auto()
    DATA = auto()
    NOT_NEGATIVE = auto()
    NOT_POSITIVE = auto()
    AFFINE = CONVEX | CONCAVE
    FIXED = AFFINE | DATA


def _negated(known: Known) -> Known:
    pairs = (Known.CONVEX, Known.CONCAVE), (Known.NOT_NEGATIVE, Known.NOT_POSITIVE)
    swapped = known & Known.DATA
    for one, other in (*pairs, *(pair[::-1] for pair in pairs)):
        swapped |= other if one in known else Known(0)
    return swapped


def _scaled(known: Known, factor: Known) -> Known:
    """Return what is known of a product with data."""
    if Known.NOT_NEGATIVE in factor:
        return known
    if Known.NOT_POSITIVE in factor:
        return _negated(known)
    return known & Known.FIXED if Known.AFFINE in known else Known(0)


def _factors(node: Any) -> Iterator[Any]:
    if isinstance(node, _C.Product):
        yield from (factor for operand in node.ufl_operands for factor in _factors(operand))
    else:
        yield node


class Convexity:
    """Judges expressions in the ``unknowns``. Of the data that ``vary``, not even the sign is known."""

    def __init__(self, unknowns: Collection[Any], vary: Collection[Any]) -> None:
        self.unknowns, self.vary, self.given = {*unknowns}, vary, dict[Any, Known]()
        self.of = cache(self._of)

    def of_functional(self, functional: Functional) -> Known:
        if isinstance(functional, Composite):
            self.given |= zip(functional.numbers, map(self.of_functional, functional.forms), strict=True)
            return self.of(functional.outer)
        known = ~Known(0)
        for integral in functional.integrals():
            known &= self.of(integral.integrand())
        return known

    def _terminal(self, node: Any) -> Known:
        if node in self.unknowns or node in self.given:
            return self.given.get(node, Known.AFFINE)
        if isinstance(node, fd.Function) and not all(
            bounding(f) is Bounding.COEFFICIENTS for f in node.function_space()
        ):
            return Known.FIXED
        if isinstance(node, _C.ScalarValue | _C.Zero):
            values, comm = np.array([getattr(node, "_value", 0)]), spaces.comm_of(node)
        elif isinstance(node, fd.Function | fd.Constant) and node not in self.vary:
            values, comm = internals.read(node), spaces.comm_of(node)
        else:
            return Known.FIXED | (Known.NOT_NEGATIVE if isinstance(node, _SIZES) else Known(0))
        signs = (Known.NOT_NEGATIVE, values < 0), (Known.NOT_POSITIVE, values > 0)
        return Known.FIXED | Known(sum(sign.value for sign, against in signs if not count(comm, against)))

    def _of(self, node: Any) -> Known:
        if not node.ufl_operands:
            return self._terminal(node)
        operands = [self.of(operand) for operand in node.ufl_operands]
        first, last, fixed = (
            operands[0],
            operands[-1],
            Known.FIXED if all(Known.DATA in each for each in operands) else Known(0),
        )
        is_affine = all(Known.AFFINE in each for each in operands)
        if isinstance(node, _SELECTING):
            return first
        if isinstance(node, _C.Sum):
            return first & last
        if isinstance(node, _LINEAR):
            return fixed | (Known.AFFINE if is_affine else Known(0))
        if isinstance(node, _C.Product):
            return self._product([*_factors(node)])
        if isinstance(node, _C.Division) and Known.DATA in last:
            return _scaled(first, last)
        if isinstance(node, _C.Conditional) and Known.DATA in first:
            return operands[1] & last
        if isinstance(node, _C.Power):
            return fixed | self._power(first, node.ufl_operands[1])
        if isinstance(node, _BILINEAR) and is_affine:
            if isinstance(node, _C.Inner | _C.Dot) and not node.ufl_shape and _are_equal(*node.ufl_operands):
                return fixed | Known.CONVEX | Known.NOT_NEGATIVE
            return fixed | (Known.AFFINE if Known.DATA in first | last else Known(0))
        if isinstance(node, _C.Abs | _C.Exp):
            is_convex = is_affine or (isinstance(node, _C.Exp) and Known.CONVEX in first)
            return fixed | Known.NOT_NEGATIVE | (Known.CONVEX if is_convex else Known(0))
        if isinstance(node, _C.MaxValue):
            return fixed | (first & last & Known.CONVEX) | ((first | last) & Known.NOT_NEGATIVE)
        return fixed | (Known.NOT_NEGATIVE if isinstance(node, _C.Sqrt) else Known(0))

    def _product(self, factors: list[Any]) -> Known:
        varying = [factor for factor in factors if Known.DATA not in self.of(factor)]
        known = self.of(varying[0]) if varying else Known.FIXED | Known.NOT_NEGATIVE
        if len(varying) > 1:
            is_square = len(varying) == 2 and _are_equal(*varying) and Known.AFFINE in known
            known = Known.CONVEX | Known.NOT_NEGATIVE if is_square else Known(0)
        for factor in (self.of(factor) for factor in factors):
            known = _scaled(known, factor) if Known.DATA in factor else known
        return known

    @staticmethod
    def _power(base: Known, exponent: Any) -> Known:
        power = float(exponent) if isinstance(exponent, _C.ScalarValue) else np.nan
        is_even = power % 2 == 0
        is_convex = power >= 1 and ((is_even and Known.AFFINE in base) or Known.CONVEX | Known.NOT_NEGATIVE in base)
        sign = Known.NOT_NEGATIVE if is_even else base & Known.NOT_NEGATIVE
        return sign | (Known.CONVEX if is_convex else Known(0))


def _are_equal(left: Any, right: Any) -> bool:
    left, right = (each.ufl_operands[0] if isinstance(each, _C.Conj) else each for each in (left, right))
    if not (left.ufl_free_indices or right.ufl_free_indices):
        # Each time that a difference of vectors is written, it gets a new index.
        left, right = renumber_indices(left), renumber_indices(right)
    return bool(left == right)
