"""A feedback law that stands in for the optimal one, for controls that can follow the state node by node."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kktsolve.kkt.condensation import Coupling
from kktsolve.kkt.stepwise import blocks_of
from kktsolve.kkt.system import KKTSystem
from kktsolve.linalg.operators import Sparse, Sum
from kktsolve.linalg.spacetime.kronecker import Block, from_blocks
from kktsolve.linalg.spacetime.layout import Segment
from kktsolve.model.records import Structure
from kktsolve.runtime.parallel import Array, anywhere, count, dot, largest, summed


@dataclass
class _Actuator:
    """A control that acts through ``B`` and costs ``R`` at every step, for which G = R⁻¹Bᵀ is sparse.

    For each slot, ``effects`` has the rows and weights with which it acts, and ``prices`` the weight of its cost.
    """

    segment: Segment
    B: Sparse
    G: Sparse
    effects: dict[int, list[tuple[int, float]]]
    prices: dict[int, float]

    def response(self, slot: int) -> float:
        """Return the factor of G in a slot's control, for an adjoint that is constant in time."""
        return sum(weight for _, weight in self.effects[slot]) / self.prices[slot]


def _actuator(system: KKTSystem, segment: Segment) -> _Actuator | None:
    _, controls, adjoints = system.model.layouts
    couplings, costs = (
        [block for block in blocks_of(operator, rows) if block.column is segment and block.row in wanted]
        for operator, rows, wanted in (
            (system.B, adjoints, adjoints.places),
            (system.smooth.control, controls, [segment]),
        )
    )
    is_separable = _are_in_step(couplings) and _are_in_step(costs) and all(w > 0 for _, _, w in costs[0].entries)
    if anywhere(system.comm, not is_separable):
        return None
    B = _merged(couplings)
    G = _sparse_response(system, segment, B, _merged(costs))
    if anywhere(system.comm, G is None) or G is None:
        return None
    prices, effects = {slot: weight for slot, _, weight in costs[0].entries}, defaultdict(list)
    for row, slot, weight in couplings[0].entries:
        effects[slot].append((row, weight))
    return _Actuator(segment, B, G, {slot: effects[slot] for slot in effects if slot in prices}, prices)


def _are_in_step(blocks: Sequence[Block]) -> bool:
    """Return whether some blocks have the same weights in time, up to a factor."""
    if not blocks or any(len(block.entries) != len(blocks[0].entries) for block in blocks):
        return False
    entries = np.array([sorted(block.entries) for block in blocks])
    entries[:, :, 2] /= entries[:, :1, 2]
    return np.allclose(entries, entries[0], rtol=1e-9, atol=0)


def _merged(blocks: Sequence[Block]) -> Sparse:
    """Return the matrix that gives the sum of such blocks with the weights of the first."""
    return Sum([(min(block.entries)[2] / min(blocks[0].entries)[2], block.matrix) for block in blocks]).assembled()


def _sparse_response(system: KKTSystem, segment: Segment, B: Sparse, R: Sparse) -> Sparse | None:
    """Return R⁻¹Bᵀ if B and R are mass matrices of one element, or if R is the diagonal matrix of a field."""
    model, diagonal = system.model, R.diagonal()
    whole, controls = model.structure, model.layouts[1]
    by_control = whole.control_basis_ids, whole.global_controls, whole.diagonal_share
    structure = Structure(whole.state_basis_ids[:: model.slots], *(controls.view(x, segment)[:, 0] for x in by_control))
    if count(R.comm, structure.global_controls | (diagonal <= 0)):
        return None
    coupling = Coupling(structure, B)
    probe = np.random.default_rng(R.comm.rank).normal(size=B.shape[0])
    expected = B.transpose_times(probe)
    for candidate in (coupling.collocated, coupling.transpose):
        G = candidate.scaled(1 / diagonal)
        if largest(R.comm, abs(R @ (G @ probe) - expected)) <= 1e-8 * largest(R.comm, abs(expected)):
            return G
    return None


class Feedback:
    """The law u = Ky that the free controls would follow if the adjoint were p = −``gains``·y.

    ``closed`` has the blocks of BK. There is one gain for each time point: that of the Riccati equation
    for a single node, which leaves out diffusion and transport.
    """

    def __init__(self, system: KKTSystem) -> None:
        states, controls, adjoints = system.model.layouts
        (self.state,), (self.adjoint,) = states.segments, adjoints.segments
        found = [_actuator(system, segment) for segment in controls.segments if not segment.static]
        actuators = [actuator for actuator in found if actuator is not None]
        self.gains = self._gains(system, actuators)
        smooth, nodal = abs(system.smooth.control.diagonal()), system.nodal.control.diagonal()
        # A barrier stiffens a control. Its diagonal is lumped already.
        barriers = system.model.structure.diagonal_share * nodal / np.where(smooth > 0, smooth, 1)
        shares = controls.unpack(system.free / (1 + barriers))
        pairs = [pair for actuator in actuators for pair in self._blocks(actuator, shares[actuator.segment])]
        self.K, self.closed = from_blocks(controls, states, [law for law, _ in pairs]), [closed for _, closed in pairs]

    def _gains(self, system: KKTSystem, actuators: Sequence[_Actuator]) -> Array:
        partition, states = self.state.partition, system.model.layouts[0]
        comm, gains = partition.space, np.zeros(partition.points + 1)
        if not actuators:
            return gains
        # Only the mass has a negative weight in the equation of the next time point.
        mass = sum(
            block.matrix.diagonal()
            for block in blocks_of(system.A, states)
            if any(row == column + 1 and weight < 0 for row, column, weight in block.entries)
        ) + np.zeros(self.state.size)
        seen = states.view(system.point.hessian(None).state.diagonal(), self.state)
        observation, effect = table = np.zeros((2, partition.points))
        for actuator in actuators:
            C = actuator.B.times(actuator.G).diagonal()
            if size := dot(comm, C, mass):
                observation[self.state.window] = summed(comm, C @ seen).clip(0) / size
                for slot in actuator.effects:
                    effect[slot] += actuator.response(slot) ** 2 * actuator.prices[slot] * dot(comm, C, C) / size
        observation, effect = summed(partition.time, table)
        for slot in reversed(range(partition.points)):
            rest = observation[slot] + gains[slot + 1]
            gains[slot] = 2 * rest / (1 + np.sqrt(1 + 4 * effect[slot] * rest))
        return gains

    def _blocks(self, actuator: _Actuator, shares: Array) -> Iterator[tuple[Block, Block]]:
        """Yield blocks of K and of BK, one of each for every run of slots with the same free controls."""
        last = None
        for slot in (slot for slot in self.state.slots if slot in actuator.effects and self.gains[slot]):
            if last is None or count(actuator.G.comm, shares[slot] != shares[last]):
                last, matrix = slot, actuator.G.scaled(shares[slot]).pruned()
                law = Block(actuator.segment, self.state, matrix)
                closed = Block(self.adjoint, self.state, actuator.B.times(matrix))
                yield law, closed
            gain = self.gains[slot] * actuator.response(slot)
            law.entries.append((slot, slot, gain))
            closed.entries += [(row, slot, gain * weight) for row, weight in actuator.effects[slot]]
