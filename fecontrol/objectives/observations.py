"""Readings as a term of the discrete objective: one sparse matrix takes the trajectory to what the sensors see."""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fecontrol.fem import spaces
from fecontrol.fem.points import Samples
from fecontrol.linalg.blocks import flattened, selection
from fecontrol.linalg.matrices import from_entries
from fecontrol.linalg.operators import SparseOperator
from fecontrol.objectives.base import Summand
from fecontrol.objectives.readings import Fit, SensorLog
from fecontrol.objectives.term import Hessian, HessianMatrices, ObjectiveTerm, RowCurvature
from fecontrol.parallel import Array, total
from fecontrol.time.assembly import Assembler
from fecontrol.time.variables import Variable


class Observations(Summand, ObjectiveTerm):
    """Half the sum of the squared misfits. Each is multiplied by the root of its weight, and the ranks share them.

    Args:
        samples: Evaluate the state at the sensors.
        log: The readings.
        steps: The step that each of them sees.
        assembler: That of the state's space.

    Attributes:
        count: The number of readings.
    """

    name = "sensors"
    quadratic = True
    has_sensors = True

    def __init__(self, samples: Samples, log: SensorLog, steps: Array, assembler: Assembler) -> None:
        comm = assembler.comm
        size = spaces.owned_size(assembler.space)
        scheme = assembler.scheme
        sensors = log.sensors
        roots = np.sqrt(log.weights)
        self.count = len(log.values)
        own = np.array_split(np.arange(self.count), comm.size)[comm.rank]
        self._log = log
        self._comm = comm
        self._targets = (roots * log.values)[own]

        # Each reading takes the entries of all of this rank's cells that hold its sensor.
        pairs = np.arange(len(samples.points))
        cells_of = scipy.sparse.csr_array(
            (np.ones(len(pairs)), (samples.points, pairs)), (sensors.max() + 1, len(pairs))
        )
        readings, pairs = cells_of[sensors].nonzero()
        # The axes are those pairs, the rows of the reading's step, and the coefficients of the cell.
        rows = scheme.stages * steps[readings, None] + np.arange(scheme.stages)
        shares = roots[readings, None] * scheme.basis(steps[readings], log.times[readings])
        starts = np.cumsum([0, *comm.allgather(size)])
        columns = flattened(samples.columns[pairs, None], rows[:, :, None], starts, scheme.rows)
        factors = samples.factors[pairs, None] * shares[:, :, None]
        shape = len(own), scheme.rows * size
        self._operator = SparseOperator(from_entries(readings[:, None, None], columns, factors, shape, comm))
        self._hessian = _SquareHessian(self._operator, assembler.scheme.weights)

    def term(self, state: Variable, control: Variable, assembler: Assembler) -> ObjectiveTerm:
        return self

    def seen(self, states: Array) -> Array:
        """This rank's share of what the sensors read of these `states`, with the roots of the weights."""
        return self._operator.apply(np.ravel(states))

    def fits(self, states: Array) -> list[Fit]:
        seen = np.concatenate(self._comm.allgather(self.seen(states)))
        return [Fit(self._log, seen / np.sqrt(self._log.weights))]

    def value(self, states: Array, controls: Array) -> float:
        return total(self._comm, (self.seen(states) - self._targets) ** 2) / 2

    def state_gradient(self, states: Array, controls: Array) -> Array:
        return self._hessian.spread(self.seen(states) - self._targets)

    def hessian(self, states: Array, controls: Array) -> Hessian:
        return self._hessian


class _SquareHessian(Hessian):
    """E' E for an `operator` E on flattened trajectories, whose rows have these `weights`."""

    def __init__(self, operator: SparseOperator, weights: Array) -> None:
        self._operator = operator
        self._weights = weights[:, None]

    def spread(self, misfits: Array) -> Array:
        rows = len(self._weights)
        return (
            self._operator.apply(misfits, transpose=True).reshape(rows, self._operator.shape[1] // rows) / self._weights
        )

    def state_row(self, states: Array, controls: Array | None) -> Array:
        return self.spread(self._operator.apply(np.ravel(states)))

    def within(self, row: int) -> RowCurvature:
        length = self._operator.shape[1]
        size = length // len(self._weights)
        picker = selection(slice(row * size, (row + 1) * size), length, 1, self._operator.comm)
        seen = self._operator.matrix.matMult(picker.transpose(PETSc.Mat()))
        return [(1 / self._weights[row, 0], SparseOperator(seen.transposeMatMult(seen)))]

    def matrices(self) -> HessianMatrices:
        return HessianMatrices(self._operator.matrix.transposeMatMult(self._operator.matrix))
