"""What a user says about a domain that is to be optimised."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kktsolve.errors import OutputError, ProblemError, unknown_choice
from kktsolve.problem import spaces
from kktsolve.problem.shapes.displacement import Displacement
from kktsolve.problem.shapes.whole_mesh import EXTERIOR, WRITERS, WholeMesh
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import Array, anywhere, on_root


class Freedom(NamedTuple):
    """The markers of the facets that are ``moving`` and ``sliding``, and the corners of the ``box``.

    The borders of the ``regions``, and the marked ``walls``, matter to the forms. They stay unless they are named.
    """

    moving: tuple[Any, ...]
    sliding: tuple[Any, ...]
    box: Array
    regions: tuple[int, ...] = ()
    walls: tuple[int, ...] = ()


def _markers(name: str, given: Any) -> tuple[Any, ...]:
    entries = [*given] if isinstance(given, list | tuple | set | range | np.ndarray) else [given]
    if not all(isinstance(each, Integral) or (isinstance(each, str) and each == EXTERIOR) for each in entries):
        raise ProblemError(f"{name} must be a facet marker, several, or '{EXTERIOR}', not {given!r}.")
    return tuple(sorted({each if each == EXTERIOR else int(each) for each in entries}, key=str))


def _corners(box: Any, dimension: int) -> Array:
    corners = np.outer([-1, 1], np.full(dimension, np.inf))
    try:
        for corner, given in zip(corners, (None, None) if box is None else box, strict=True):
            entries = np.broadcast_to(np.array(given, object), dimension)
            corner[:] = [far if each is None else float(each) for far, each in zip(corner, entries, strict=True)]
    except (TypeError, ValueError):
        raise ProblemError(f"box must be its lower and its upper corner, each with {dimension} numbers.") from None
    if not (corners[0] < corners[1]).all():
        raise ProblemError(f"The corners of the box are crossed or NaN: {corners.tolist()}.")
    return corners


class Shape:
    """The domain as a control. A solve leaves the mesh in the optimal shape, and returns the displacement.

    Expressions of the coordinates and sensors stay where they are in space. Functions move with the mesh.

    Parameters
    ----------
    mesh
        The mesh of the state: straight triangles or tetrahedra.
    moving
        A marker of facets, several, or ``"on_boundary"``. Facets inside the domain may move too.
    sliding
        The markers of flat boundaries, along which vertices may slide. All others stay as they are.
    box
        The lower and the upper corner of a box that must hold the shape. An entry of None is no limit.
    remesh
        Make a new mesh when this one wears out, if the extra ``kktsolve[remesh]`` is installed.

    Examples
    --------
    >>> mesh = UnitDiskMesh(2)
    >>> V = FunctionSpace(mesh, "P", 2)
    >>> y, v, shape = Function(V), TestFunction(V), kkt.Shape(mesh, "on_boundary")
    >>> result = kkt.solve(kkt.Problem(
    ...     objective=-y * dx, equation=(inner(grad(y), grad(v)) - v) * dx, state=y, control=shape,
    ...     bcs=DirichletBC(V, 0, "on_boundary"), constraints=[kkt.IntegralConstraint(1 * dx(mesh), equals=4)],
    ... ))
    >>> print(round(assemble(1 * dx(mesh)), 6))
    4.0
    >>> shape.export("disc.msh")
    """

    def __init__(self, mesh: Any, moving: Any, *, sliding: Any = (), box: Any = None, remesh: bool = True) -> None:
        if not hasattr(mesh, "topology_dm"):
            raise ProblemError(f"A Shape takes a Firedrake mesh, not {type(mesh).__name__}.")
        if not (spaces.has_plain_simplices(mesh) and 1 < mesh.topological_dimension == mesh.geometric_dimension):
            raise ProblemError(
                "A Shape needs a mesh of straight triangles in 2D or tetrahedra in 3D. "
                "It must not be periodic, extruded or a Submesh."
            )
        corners = _corners(box, mesh.geometric_dimension)
        self._freedom = freedom = Freedom(_markers("moving", moving), _markers("sliding", sliding), corners)
        if not freedom.moving:
            raise ProblemError("moving names no part of the boundary.")
        if both := sorted({*freedom.moving} & {*freedom.sliding}, key=str):
            raise ProblemError(f"The marker {both[0]!r} cannot both move and slide.")
        present = [EXTERIOR, *internals.facet_marks(mesh).keys() - {EXTERIOR}]
        for marker in (each for each in (*freedom.moving, *freedom.sliding) if each not in present):
            raise unknown_choice("facet marker", marker, sorted(map(str, present)))
        internals.make_writable(mesh.coordinates)
        self.mesh, self._may_remesh, self._displacement = mesh, remesh, Displacement.on(mesh)
        self._reference = self._left = internals.read(mesh.coordinates)
        self._blocks: ExitStack | None = None

    def export(self, path: str | PathLike[str]) -> None:
        """Write the present shape: its mesh with the markers as ``.msh`` for Gmsh, or its surface as ``.stl``."""
        file = Path(path)
        if file.suffix.lower() not in WRITERS:
            raise unknown_choice("file type", file.suffix, WRITERS)
        whole = WholeMesh.of(self.mesh)
        try:
            on_root(self.mesh.comm, lambda: WRITERS[file.suffix.lower()](whole, file))
        except OSError as error:
            raise OutputError(f"Cannot write {file}: {error.strerror}.") from error

    @contextmanager
    def _at_reference(self) -> Iterator[None]:
        """Within the block the mesh is the reference, and afterwards it has the displacement.

        The reference is the mesh as the user last shaped it, so results of several solves fit each other.
        """
        if self._blocks is not None:
            yield
            return
        displacement, mesh = self._displacement, spaces.mesh_of(self._displacement)
        found = internals.read(mesh.coordinates)
        if anywhere(mesh.comm, not np.array_equal(found, self._left)):
            self._reference = found
            internals.write(displacement, 0 * found)
        before = internals.read(displacement)
        internals.move(mesh, self._reference)
        try:
            with ExitStack() as self._blocks:
                yield
        finally:
            after, self._blocks = internals.read(displacement), None
            self._left = np.where(after == before, found, self._reference + after)
            internals.move(mesh, self._left)

    def _go_on_with(self, displacement: Displacement) -> None:
        """Let a new mesh, which is at its reference, stand for the shape."""
        assert self._blocks is not None
        mesh = self.mesh = spaces.mesh_of(displacement)
        self._blocks.callback(
            lambda: internals.move(mesh, internals.read(mesh.coordinates) + internals.read(displacement))
        )
