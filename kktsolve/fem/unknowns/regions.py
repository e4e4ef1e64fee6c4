"""The union of the measures under which a function appears."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from kktsolve.problem import spaces
from kktsolve.problem.meshes import measure_key
from kktsolve.runtime import firedrake_internals as internals
from kktsolve.runtime.parallel import count


def _kind(mesh: Any, measure: Any) -> str:
    """Return the kind of the entities of a mesh that a measure covers, which may be that of a submesh."""
    own = [each for each in (measure, *measure.intersect_measures()) if each.ufl_domain() in (mesh, None)]
    return (own or [measure])[0].integral_type()


def _times_covered(mesh: Any, kind: str, measures: Sequence[Any]) -> fd.Function | None:
    """Return how many of the measures of one kind cover each cell or facet, where a space can hold that."""
    if kind == "cell":
        space = spaces.broken_lattice(mesh, 0)
    elif mesh.extruded or mesh.ufl_cell().cellname == "hexahedron":
        return None
    else:
        space = fd.FunctionSpace(mesh, *(("P", 1) if mesh.topological_dimension == 1 else ("HDiv Trace", 0)))

    def sizes(dz: Any) -> np.ndarray:
        test = fd.TestFunction(space)
        return internals.read(fd.assemble((fd.avg(test) if "interior" in kind else test) * dz))

    whole, covered = sizes(fd.Measure(kind, domain=mesh)), fd.Function(space)
    internals.write(covered, np.round(sum(map(sizes, measures)) / np.where(whole > 0, whole, np.inf)))
    return covered


def without_repeats(measures: Sequence[Any], mesh: Any) -> list[Any]:
    """Drop the measures that others cover. Facets between cells count only where there is nothing else."""
    distinct = {measure_key(dz): dz for dz in measures}
    if (whole := ("cell", mesh, (), "everywhere")) in distinct:
        return [distinct[whole]]
    kept = [dz for key, dz in distinct.items() if key[-1] == "everywhere" or (*key[:-1], "everywhere") not in distinct]
    cells = [dz for dz in kept if _kind(mesh, dz) == "cell"]
    covered = _times_covered(mesh, "cell", cells) if cells and len(cells) < len(kept) else None
    if covered is not None and not count(mesh.comm, internals.read(covered) == 0):
        return [fd.dx(domain=mesh)]
    return [dz for dz in kept if not (cells and "interior" in dz.integral_type())]


def overlap_shares(mesh: Any, measures: Sequence[Any]) -> list[Any]:
    """Return a factor for each measure, with which together they count every place once."""
    kinds, shares = [_kind(mesh, dz) for dz in measures], dict[str, Any]()
    for kind in (kind for kind in dict.fromkeys(kinds) if kinds.count(kind) > 1):
        covered = _times_covered(mesh, kind, [dz for dz, own in zip(measures, kinds, strict=True) if own == kind])
        if covered is not None and count(mesh.comm, (times := internals.read(covered)) > 1):
            internals.write(covered, 1 / times.clip(1))
            shares[kind] = covered
    return [shares.get(kind, 1) for kind in kinds]


def size_of_union(mesh: Any, measures: Sequence[Any]) -> float:
    return sum(
        fd.assemble((fd.avg(share) if "interior" in dz.integral_type() else share) * dz)
        if isinstance(share, fd.Function)
        else spaces.size_of(dz)
        for dz, share in zip(measures, overlap_shares(mesh, measures), strict=True)
    )
