"""Every use of what Firedrake, PyOP2, TSFC and FInAT do not promise to keep. A new Firedrake is met here alone."""

from __future__ import annotations

import ctypes
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from importlib import metadata
from types import SimpleNamespace
from typing import Any, NamedTuple

import firedrake as fd
import gem
import numpy as np
import ufl
from finat.element_factory import create_element
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake.assemble import ParloopFormAssembler, get_assembler
from firedrake.formmanipulation import ExtractSubBlock
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mg.mesh import make_unoverlapped_dm
from firedrake.mg.ufl_utils import coarsen
from firedrake.mg.utils import get_level
from mpi4py import MPI
from petsc4py import PETSc
from pyop2 import op2
from pyop2.compilation import load
from pyop2.global_kernel import compile_global_kernel
from pyop2.types.dat import DatView
from pyop2.types.glob import Global
from tsfc.ufl_utils import compute_form_data

from kktsolve.errors import ProblemError, SolverWarning

Array = np.ndarray
TESTED_RELEASE = "2026.10"
_ASSEMBLY = PETSc.Log.Event("KKTAssembly")


@cache
def check_installation() -> None:
    """Refuse a build that cannot work, and warn once of a release that has not been tested."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ProblemError(
            f"kktsolve needs PETSc and Firedrake in real double precision, but this build uses "
            f"{np.dtype(PETSc.ScalarType).name}."
        )
    installed = metadata.version("firedrake")
    if not installed.startswith(f"{TESTED_RELEASE}."):
        message = f"kktsolve is tested with Firedrake {TESTED_RELEASE}, but this is {installed}."
        warnings.warn(message, SolverWarning, stacklevel=2)


def compile_c(source: str, includes: Sequence[str], libraries: Sequence[str]) -> ctypes.CDLL:
    # Not collective, because some ranks may get here before others, or never.
    return load(source, "c", cppargs=tuple(includes), ldargs=tuple(libraries), comm=MPI.COMM_SELF)


# Coefficients


def _is_borrowed(function: Any, dat: Any) -> bool:
    """Every rank has the number of a Real field, but within a mixed space it belongs to rank 0."""
    return isinstance(dat, Global) and dat is not function.dat


def read(function: Any) -> Array:
    """Return a copy of the coefficients of a Function, Cofunction or Constant that this rank owns."""
    own = [dat for dat in function.dat if not (_is_borrowed(function, dat) and function.comm.rank)]
    return np.concatenate([np.ravel(dat.data_ro) for dat in own])


def write(function: Any, values: Array) -> None:
    start = 0
    for dat in function.dat:
        target = dat.data_wo
        if _is_borrowed(function, dat):
            target[...] = function.comm.bcast(values[start : start + 1])
            start += function.comm.rank == 0
        else:
            target[...] = values[start : start + target.size].reshape(target.shape)
            start += target.size


def make_writable(function: fd.Function) -> None:
    """A RelabeledMesh has a read-only view for its coordinates, into which no changed halo can be written."""
    for dat in function.dat:
        dat._data.setflags(write=True)


def read_with_ghosts(function: fd.Function) -> Array:
    """Return a copy of the values at this rank's nodes and at the others of its cells, with a row for each."""
    return function.dat.data_ro_with_halos.copy()


def storage(function: fd.Function) -> list[tuple[int, int]]:
    """Return, for each scalar component, a place that is equal for Functions that share its memory."""
    places = []
    for dat, space in zip(function.dat, function.function_space(), strict=True):
        if isinstance(dat, DatView):
            places.append((id(dat._parent), int(np.ravel_multi_index(dat.index, dat._parent.dim))))
        else:
            places += [(id(dat), index) for index in range(space.value_size)]
    return places


def write_count(function: fd.Function) -> int:
    """Return a number that grows with every assignment, even of the same values."""
    return sum(dat.dat_version for dat in function.dat)


def node_count(space: Any, with_ghosts: bool = False) -> int:
    if space.ufl_element().family() == "Real" and space.index is not None:
        return int(space.comm.rank == 0)
    return space.node_set.total_size if with_ghosts else space.node_set.size


def block_size(space: Any) -> int:
    """Return the number of coefficients at each node of a space that is not mixed."""
    return space.block_size


def is_space(value: Any) -> bool:
    return isinstance(value, WithGeometry)


def condition_value(bc: fd.DirichletBC) -> Any:
    """Return the expression that the condition now applies, and not its interpolant."""
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc.function_arg
    return update.func.__self__.operand if hasattr(update, "func") else update.__self__.source


def basis_vectors(basis: fd.VectorSpaceBasis) -> tuple[Sequence[fd.Function], bool]:
    """Return the Functions that span a null space, and whether the constant does too."""
    return basis._vecs, basis._constant


# Forms


class _Loop(NamedTuple):
    """A compiled loop over a part of the mesh, and the data of which it ``reads`` the halos."""

    run: Callable[[], Any]
    reads: list[Any]

    @classmethod
    def of(cls, parloop: Any, output: Any) -> _Loop:
        first = parloop.arguments[0]
        own, first.data = first.data, output
        kernel = compile_global_kernel(parloop.global_kernel, parloop.comm)
        run = partial(kernel, 0, parloop.iterset.size, *parloop.arglist)
        first.data = own
        return cls(run, [parloop.arguments[i].data for i in parloop._g2l_idxs if i and parloop.comm.size > 1])


class Assembler:
    """Assembles one form again and again, for a tenth of the overhead of ``assemble``.

    Assemblers with the same ``work`` share their tensors, since building a sparsity pattern costs more than filling it.
    A matrix is a dictionary of the blocks between fields that the form has. It lasts until the next is assembled.
    """

    def __init__(self, form: ufl.Form, work: dict[Any, Any], parameters: dict[str, Any] | None = None) -> None:
        self._assembler = plain = get_assembler(
            form, mat_type="nest", sub_mat_type="aij", form_compiler_parameters=parameters
        )
        self._spaces = [argument.function_space() for argument in form.arguments()]
        self._loops: list[_Loop] | None = None
        # A form with other operators inside, such as an interpolation, takes several assemblies.
        if isinstance(plain, ParloopFormAssembler):
            self._tensor = self._work_tensor(work)
            outputs = [plain._as_pyop2_type(self._tensor, kernel.indices) for kernel, _ in plain.local_kernels]
            self._loops = [*map(_Loop.of, plain.parloops(self._tensor), outputs)]
            self._outputs = [*{id(each): each for each in outputs}.values()]

    def _work_tensor(self, work: dict[Any, Any]) -> Any:
        if not self._spaces:
            return self._assembler.allocate()
        if len(self._spaces) == 1:
            if self._spaces[0] not in work:
                work[self._spaces[0]] = self._assembler.allocate()
            return work[self._spaces[0]]
        blocks, uses = {}, Counter[Any]()
        for place, maps in sorted(self._assembler._make_maps_and_regions().items()):
            sets = tuple(space[field].dof_dset for space, field in zip(self._spaces, place, strict=True))
            pattern = op2.Sparsity(sets, maps, block_sparse=False)
            uses[pattern] += 1
            if (pattern, uses[pattern]) not in work:
                work[pattern, uses[pattern]] = op2.Mat(pattern, dtype=PETSc.ScalarType)
            blocks[place] = work[pattern, uses[pattern]]
        return SimpleNamespace(M=blocks)

    def __call__(self) -> Any:
        """Return a number, a copy of the entries of a vector that this rank owns, or a matrix."""
        tensor = self._assembler.assemble() if self._loops is None else self._run(self._loops)
        if len(self._spaces) < 2:
            return read(tensor) if self._spaces else float(tensor if self._loops is None else tensor._data[0])
        if self._loops is not None:
            return {place: block.handle for place, block in tensor.M.items()}
        mat = tensor.petscmat
        if mat.getType() != "nest":
            return {(0, 0): mat}
        return {at: block for at in np.ndindex(mat.getNestSize()) if (block := mat.getNestSubMatrix(*at))}

    def _run(self, loops: list[_Loop]) -> Any:
        for output in self._tensor.dat if len(self._spaces) == 1 else self._outputs:
            output.handle.zeroEntries() if isinstance(output, op2.Mat) else output._data.fill(0)
        with _ASSEMBLY:
            for loop in loops:
                for dat in loop.reads:
                    dat.global_to_local_begin(op2.READ)
                    dat.global_to_local_end(op2.READ)
                loop.run()
        for output in self._outputs:
            if isinstance(output, op2.Mat):
                output.handle.assemble()
            elif output.comm.size > 1 and isinstance(output, Global):
                output.comm.Allreduce(MPI.IN_PLACE, output._data)
            elif output.comm.size > 1:
                output.local_to_global_begin(op2.INC)
                output.local_to_global_end(op2.INC)
        return self._tensor


def dense_entries(block: PETSc.Mat) -> Array:
    """Return the owned entries of a block that belongs to a Real field: a row, a column or a number."""
    payload = block.getPythonContext()
    return np.ravel((payload.global_ if hasattr(payload, "global_") else payload.dat).data_ro).copy()


def form_block(form: ufl.Form, fields: tuple[int, ...]) -> ufl.Form:
    """Return the part of a form whose arguments belong to the given fields of their mixed spaces."""
    block = ExtractSubBlock().split(form, fields)
    return block if isinstance(block, ufl.Form) else ufl.Form([])


def unfactorised(form: ufl.Form) -> ufl.Form:
    """Have a form compiled as it stands. Factorising the derivatives by a shape would take minutes in 3D."""
    return ufl.Form([each.reconstruct(metadata={**each.metadata(), "mode": "vanilla"}) for each in form.integrals()])


def marked_entities(integral: Any, marker: int) -> Array:
    """Return the numbers of this rank's cells or facets that a measure with one marker covers."""
    return np.asarray(integral.ufl_domain().measure_set(integral.integral_type(), marker).indices)


def submesh_key(integral: Any) -> tuple[Any, ...]:
    """Return what tells the meshes of an integral apart, or nothing if it has no submesh."""
    mesh, others = integral.ufl_domain(), integral.extra_domain_integral_type_map()
    is_plain = not others and parent_mesh(mesh) is None
    return () if is_plain else (mesh.ufl_id(), *((other.ufl_id(), kind) for other, kind in others.items()))


def integral_key(integral: Any, marker: Any) -> tuple[Any, ...]:
    """Return what is equal for the integrals that the form compiler takes together."""
    settings = integral.metadata().items()
    own = tuple(sorted((name, str(value)) for name, value in settings if not name.startswith("estimated")))
    return integral.integral_type(), "everywhere" if marker == "otherwise" else marker, own, submesh_key(integral)


def estimated_degrees(form: ufl.Form) -> dict[tuple[Any, ...], Any]:
    """Return the quadrature degree that the form compiler estimates for each ``integral_key``."""
    return {
        integral_key(integral, marker): integral.metadata()["estimated_polynomial_degree"]
        for data in compute_form_data(form).integral_data
        for integral in data.integrals
        for marker in data.subdomain_id
    }


class _SignedRule(QuadratureRule):
    """UFL warns about a rule that does not say how to tell it from others."""

    ufl_signature = property(repr)


def nodal_rule(space: Any) -> QuadratureRule:
    """Return the quadrature rule with equal weights at the nodes of a scalar nodal space."""
    points = reference_nodes(space)
    return _SignedRule(PointSet(points), np.full(len(points), 1 / len(points)), ref_el=space.finat_element.cell)


# Elements


def nodes_per_cell(space: Any) -> int:
    return space.finat_element.space_dimension()


def reference_nodes(space: Any) -> Array:
    """Return the nodes of a scalar nodal element on its reference cell."""
    points = space.finat_element.dual_basis[1].points
    return points[tabulate(space.ufl_element(), points).argmax(axis=0)]


@cache
def has_point_values(element: Any) -> bool:
    """Return whether each coefficient of a scalar element is its value at a point."""
    table = tabulate(element, create_element(element).dual_basis[1].points)
    return bool(np.allclose(table[table.argmax(axis=0)], np.eye(table.shape[1]), atol=1e-10))


def reference_entities(element: Any) -> list[Array]:
    """Return the vertices of each vertex, edge, face and interior of a scalar element's reference cell."""
    cell = create_element(element).cell
    vertices = np.array(cell.get_vertices())
    return [vertices[list(ids)] for by_id in cell.get_topology().values() for ids in by_id.values()]


def tabulate(element: Any, points: Array) -> Array:
    """Return the value of each basis function (columns) of a scalar element at each reference point (rows)."""
    compiled, point_set = create_element(element), PointSet(points)
    indices = compiled.get_indices()
    table = gem.Indexed(compiled.basis_evaluation(0, point_set)[(0,) * points.shape[1]], indices)
    (evaluated,) = gem.interpreter.evaluate([table])
    # The table of a constant basis function has no axis for the points.
    axes = *point_set.indices, *indices
    values = np.broadcast_to(evaluated.broadcast(axes), [axis.extent for axis in axes])
    return np.array(values, float, order="C").reshape(len(points), -1)


# Meshes


def cell_count(mesh: Any) -> int:
    return mesh.cell_set.size


def cell_nodes(space: Any) -> Array:
    """Return the local node numbers of each cell, this rank's own cells first."""
    return space.cell_node_list


def global_node_numbers(space: Any) -> Array:
    return space.dof_dset.lgmap.indices


def move(mesh: Any, coordinates: Array) -> None:
    write(mesh.coordinates, coordinates)


def cell_vertices(mesh: Any) -> Array:
    """Return the global numbers of the vertices of this rank's simplices."""
    space = fd.FunctionSpace(mesh, "P", 1)
    return global_node_numbers(space)[cell_nodes(space)[: cell_count(mesh)]].astype(int)


def _marks(mesh: Any, name: str, points: Array) -> dict[int, Array]:
    plex = mesh.topology_dm
    label = plex.getLabel(name) if plex.hasLabel(name) else None
    own = (
        {}
        if label is None
        else {int(v): label.getStratumIS(v).indices for v in label.getValueIS().indices if label.getStratumSize(v)}
    )
    marks = {value: np.isin(points, members) for value, members in own.items()}
    present = set().union(*mesh.comm.allgather({value for value, each in marks.items() if each.any()}))
    return {value: marks.get(value, np.zeros(points.shape, bool)) for value in sorted(present)}


def cell_marks(mesh: Any) -> dict[int, Array]:
    """Mark this rank's cells, for each marker that any rank has."""
    return _marks(mesh, "Cell Sets", mesh.topology.cell_closure[: cell_count(mesh), -1])


def facet_marks(mesh: Any) -> dict[Any, Array]:
    """Mark the facets of this rank's simplices, each opposite the vertex of its column: by marker, and the exterior."""
    points = mesh.topology.cell_closure[: cell_count(mesh), -mesh.topological_dimension - 2 : -1]
    exterior = _marks(mesh, "exterior_facets", points).get(1, np.zeros(points.shape, bool))
    return {"on_boundary": exterior, **_marks(mesh, "Face Sets", points)}


def spread_to_cells(space: Any, values: Array, constants: Any) -> Array:
    """Return for each cell its equal share of the values at the nodes of a space. ``constants`` numbers the cells."""
    at_nodes, counts, cells = fd.Function(space), fd.Function(space), fd.Function(constants)
    nodes = f"{{[i]: 0 <= i < {nodes_per_cell(space)}}}"
    fd.par_loop((nodes, "count[i, 0] = count[i, 0] + 1"), fd.dx, {"count": (counts, fd.INC)})
    write(at_nodes, values / read(counts))
    arguments = {"cell": (cells, fd.INC), "node": (at_nodes, fd.READ)}
    fd.par_loop((nodes, "cell[0, 0] = cell[0, 0] + node[i, 0]"), fd.dx, arguments)
    return read(cells)


def plex_of(mesh: Any, label: str, values: Array) -> PETSc.DMPlex:
    """Return a copy of a mesh of simplices, with its present vertices and no overlap, and a label of its own cells."""
    plex, closure, corners = mesh.topology_dm.clone(), mesh.topology.cell_closure, mesh.topological_dimension + 1
    coordinates, copy = plex.getCoordinatesLocal().copy(), fd.Function(mesh.coordinates.function_space())
    write(copy, read(mesh.coordinates))
    vertices = closure[:, :corners] - plex.getDepthStratum(0)[0]
    coordinates.array.reshape(-1, mesh.geometric_dimension)[vertices] = read_with_ghosts(copy).reshape(
        -1, mesh.geometric_dimension
    )[cell_nodes(copy.function_space())]
    plex.setCoordinatesLocal(coordinates)
    plex.createLabel(label)
    by_cell = values[cell_nodes(fd.FunctionSpace(mesh, "DG", 0))[: len(values), 0]]
    for value in np.unique(by_cell[by_cell > 0]).tolist():
        cells = np.sort(closure[np.flatnonzero(by_cell == value), -1]).astype(PETSc.IntType)
        plex.getLabel(label).setStratumIS(value, PETSc.IS().createGeneral(cells, comm=MPI.COMM_SELF))
    plex = make_unoverlapped_dm(plex)
    for name in ("exterior_facets", "interior_facets"):
        plex.removeLabel(name)
    return plex


def distribution_of(mesh: Any) -> dict[str, Any]:
    """Return the ``distribution_parameters`` of a mesh, for a new one that is partitioned afresh."""
    given = mesh._distribution_parameters
    overlap = {"overlap_type": given["overlap_type"]} if given["overlap_type"][1] else {}
    return {"partition": True, **overlap}


def parent_mesh(mesh: Any) -> Any:
    """Return the mesh that a submesh was taken from, or None."""
    return mesh.submesh_parent


@contextmanager
def renamed(mesh: Any, name: str) -> Iterator[None]:
    """Give a mesh, its topology and its coordinates other names for a while. A checkpoint tells them apart by those."""
    found = mesh.name, mesh.topology.name, mesh.topology_dm.getName(), mesh._coordinates.name()

    def call(geometry: str, topology: str, plex: str, coordinates: str) -> None:
        mesh.name, mesh.topology.name = geometry, topology
        mesh.topology_dm.setName(plex)
        mesh._coordinates.rename(coordinates)

    call(name, f"{name}_topology", f"{name}_topology", f"{name}_coordinates")
    try:
        yield
    finally:
        call(*found)


def hierarchy_of(mesh: Any) -> tuple[Any, Any]:
    """Return a mesh's hierarchy and its level there, or twice None."""
    return get_level(mesh)


def parent_cells(mesh: Any) -> Array:
    hierarchy, level = get_level(mesh)
    return hierarchy.fine_to_coarse_cells[level][:, 0]


def coarsened(value: Any, functions: dict[Any, Any] | None = None) -> Any:
    """Return a space, null space, form or expression on the next coarser mesh, with these coarse ``functions``."""
    return coarsen(value, coarsen, coefficient_mapping=functions)
