"""The exact method for a control of bounded variation on an interval.

With Phi the running integral of the gradient, a step function is optimal exactly if Phi ends at zero,
|Phi| <= tv, and Phi = +-tv where it jumps up or down. Each iteration allows new jumps where |Phi|
exceeds tv, then minimises over all heights with their signs fixed, which drops those that reach zero.
The objective falls strictly and is determined by the jumps and their signs, so the method ends.
"""

import copy

import dolfinx
import numpy as np
import scipy.linalg
import scipy.optimize

from fecontrol.constraints.control import variation_name
from fecontrol.controls.nodal import as_nodal
from fecontrol.data.fields import Field
from fecontrol.fem import spaces
from fecontrol.linalg.components import ROUNDING, relative
from fecontrol.linalg.line import Line
from fecontrol.optimization.run import Guess, Outcome, Run
from fecontrol.optimization.stall import StallRule
from fecontrol.parallel import Array, largest, total
from fecontrol.system.model import Model

EXTRA_ACCURACY = 100
"""Phi is flat where it peaks, so a jump's place on a fine mesh needs this much more accuracy than the objective."""
PATIENCE = 3
"""The steps without progress after which the residual is taken for rounding."""
HESSIAN_ACCURACY = 1e-2
"""An error in the Hessian only slows the iteration, so its solves need no refinement."""
SPARE_JUMPS = 8
"""An iteration may double the number of plateaus, and add this many."""
LEAST_ADOPTED_JUMP = 1e-8
"""In a starting control, a smaller relative difference is what another method left of a zero."""
MOST_ADOPTED_JUMPS = 1000
"""A starting control with more jumps is no step function, and each jump would cost two solves."""
EXCHANGES_PER_JUMP = 30
"""The limit of the least-squares solver, which exchanges one sign constraint at a time."""
LEAST_DIAGONAL = 1e-20
"""A plateau that the objective hardly sees gets this share of the largest curvature."""
PROXIMAL_EXPONENTS = range(-15, 3)
"""The powers of ten, from rounding upwards, by which the Hessian's diagonal is raised until it factorises."""


class JumpMethod:
    """The control is constant on plateaus that begin at the cells `starts`, counted along the interval.

    `signs` are those of the jumps between them, and `hessian` is the reduced Hessian on the plateaus.
    """

    def __init__(self, model: Model, run: Run) -> None:
        self.control = as_nodal(model.system.control)
        self.model = model.moved_to(model.controls)
        self.run = run
        self._base_value = model.system.objective.value(self.model.states, self.model.controls)
        self.line = Line(self.control.space.tabulate_dof_coordinates()[: self.control.size, 0], run.comm)
        self._aim = run.tolerance * self.control.tv / EXTRA_ACCURACY
        self.starts = np.zeros(1, dtype=int)
        self.signs = np.zeros(0)
        self.levels = np.zeros(1)
        self.change = np.zeros(model.states.shape)
        self.adjoints = np.zeros(model.states.shape)
        self.hessian = self._hessian_row(0, self.line.count, self.starts)[None]

    def solve(self, guess: Guess | None) -> Outcome:
        run = self.run
        if guess is not None and guess.controls is not None:
            self._adopt(self.line.arrange(guess.controls[0]))
        self._evaluate()
        self._data_size = total(run.comm, abs(self.gradient))
        residual = self._residual()
        rule = StallRule(PATIENCE, best=residual)
        nearest = copy.copy(self)
        while residual > self._aim and not run.exhausted and not rule.stalled:
            before = self.starts
            if run.history:
                self._split(*self._candidates())
            self._minimize()
            self._evaluate()
            # The bound on rounding is pessimistic, so go on below it for as long as that gains anything.
            optimality = self._optimality()
            residual = self._residual()
            same_jumps = np.array_equal(before, self.starts)
            rule.record(residual, excused=optimality > run.tolerance and not same_jumps)
            present = copy.copy(self)
            run.record(self._objective(), optimality, 1.0, f"{len(self.signs)} jumps", present._outcome)
            if optimality <= nearest._optimality() or nearest._optimality() > run.tolerance:
                nearest = present
            if same_jumps and residual <= run.tolerance * self.control.tv:
                break
        # Below the tolerance the steps follow rounding, so the last is not always the best.
        outcome = nearest._outcome()
        outcome.failure = run.failure(outcome.optimality)
        return outcome

    def _controls(self, starts: Array, levels: Array) -> Array:
        return self.line.restore(self.line.spread(starts, levels))[None]

    def _evaluate(self) -> None:
        """State, adjoint and Phi, by corrections: rounding in a solve on a million cells would hide the last jumps."""
        model = self.model
        control = self.control
        self.controls = self._controls(self.starts, self.levels)
        load = model.load(self.controls) - model.residual
        self.change = self.change + model.jacobian.solve(load - model.jacobian.apply(self.change))
        self._force = model.state_gradient + model.state_curvature(self.change)
        unbalanced = self._force - model.jacobian.apply(self.adjoints, transpose=True)
        self.adjoints = self.adjoints + model.jacobian.solve(unbalanced, transpose=True)
        gradient = model.load_transpose(self.adjoints) + control.l2 * control.gram(self.controls)
        self.gradient = self.line.arrange(gradient[0])
        # These are the values at the right end of each cell.
        self.phi = self.line.running_sum(self.gradient)

    def _objective(self) -> float:
        """The tracking term by its expansion about the base, which needs no assembly."""
        model = self.model
        rise = model.system.assembler.inner(self.change, model.state_gradient + self._force) / 2
        cost = self.control.cost(self.control.at(self.controls))
        return self._base_value + rise + cost + self.control.tv * float(abs(np.diff(self.levels)).sum())

    def _residual(self) -> float:
        """The largest violation of the conditions on Phi."""
        ends = np.cumsum(self.line.segment_sums(self.starts, self.gradient))
        mismatch = np.max(abs(ends - self.control.tv * np.append(self.signs, 0)))
        return largest(self.run.comm, np.append(abs(self.phi) - self.control.tv, mismatch))

    def _optimality(self) -> float:
        """Relative to tv, which is raised so that rounding in Phi meets the tolerance."""
        rounding = ROUNDING * (self._data_size + np.sum(abs(self.hessian) @ abs(self.levels)))
        return relative(self._residual(), self.control.tv + self.run.comm.bcast(rounding) / self.run.tolerance)

    def _candidates(self) -> tuple[Array, Array]:
        """A new jump for each stretch of a plateau on which |Phi| exceeds tv, and the sign of Phi there."""
        line = self.line
        excess = abs(self.phi) - self.control.tv - self._aim / 4
        lasts = np.append(self.starts[1:], line.count) - 1 - line.first
        excess[lasts[(lasts >= 0) & (lasts < line.size)]] = 0
        places = np.flatnonzero(excess > 0)
        fresh = (np.diff(places, prepend=-2) > 1) | (np.diff(self.phi[places] > 0, prepend=False))
        stretch = np.cumsum(fresh) - 1
        merit = np.where(np.isin(places, self._centres()), np.inf, excess[places])
        peaks = np.flatnonzero(merit == np.maximum.reduceat(merit, np.flatnonzero(fresh))[stretch])
        peaks = peaks[np.diff(stretch[peaks], prepend=-1) > 0]

        room = len(self.starts) + SPARE_JUMPS
        peaks = peaks[np.argsort(-merit[peaks])[:room]]
        own_offers = [merit[peaks], line.first + places[peaks] + 1, np.sign(self.phi[places[peaks]])]
        offers = np.hstack(line.comm.allgather(own_offers))
        _, starts, signs = offers[:, np.argsort(-offers[0])[:room]]
        return starts.astype(int), signs

    def _centres(self) -> Array:
        """The cells, counted from this rank's first, that end at the centre of mass of two jumps of one sign.

        Such a pair stands in for one jump there. Phi peaks halfway between them, which would only bisect.
        """
        heights = abs(np.diff(self.levels))
        pairs = np.flatnonzero(self.signs[1:] == self.signs[:-1])
        share = heights[pairs + 1] / (heights[pairs] + heights[pairs + 1])
        centres = self.starts[pairs + 1] + share * np.diff(self.starts)[pairs + 1]
        return np.rint(centres).astype(int) - 1 - self.line.first

    def _split(self, places: Array, signs: Array) -> None:
        """Cut plateaus. The longest piece of each needs no solves: its Hessian is the remainder."""
        old = self.starts
        starts = np.concatenate([old, places])
        order = np.argsort(starts)
        self.starts = starts[order]
        self.signs = np.concatenate([[0], self.signs, signs])[order][1:]

        parents = np.searchsorted(old, self.starts, side="right") - 1
        ends = np.append(self.starts[1:], self.line.count)
        long = np.lexsort([self.starts - ends, parents])[np.searchsorted(parents, np.arange(len(old)))]
        short = np.setdiff1d(np.arange(len(self.starts)), long)
        hessian = np.empty((len(self.starts),) * 2)
        for piece in short:
            hessian[piece] = self._hessian_row(self.starts[piece], ends[piece], self.starts)
        hessian[np.ix_(long, short)] = hessian[np.ix_(short, long)].T
        cut = np.eye(len(old))[parents[short]]
        mixed = cut.T @ hessian[np.ix_(short, long)]
        hessian[np.ix_(long, long)] = self.hessian - mixed - mixed.T - cut.T @ hessian[np.ix_(short, short)] @ cut
        self.hessian = (hessian + hessian.T) / 2
        self.levels = self.levels[parents]

    def _hessian_row(self, start: int, end: int, starts: Array) -> Array:
        indicator = self._controls(np.array([0, start, end]), np.array([0.0, 1.0, 0.0]))
        image = self.model.respond(indicator, HESSIAN_ACCURACY)[2] + self.control.l2 * self.control.gram(indicator)
        return self.line.segment_sums(starts, self.line.arrange(image[0]))

    def _minimize(self) -> None:
        """Solve for all heights as a least-squares problem with signs, and merge the plateaus that no jump parts."""
        count = len(self.starts)
        tv = self.control.tv
        slope = self.line.segment_sums(self.starts, self.gradient) - tv * np.diff(self.signs, prepend=0, append=0)
        factor = _cholesky(self.hessian)
        # The first column belongs to the offset, and the others to the heights.
        columns = np.cumsum(factor[:, ::-1], axis=1)[:, ::-1] * np.append(1, self.signs)
        target = factor @ self.levels - scipy.linalg.solve_triangular(factor, slope, trans="T")
        offset = columns[:, 0] / (columns[:, 0] @ columns[:, 0])
        heights = np.zeros(0)
        if count > 1:
            reduced = columns[:, 1:] - np.outer(columns[:, 0], offset @ columns[:, 1:])
            reduced_target = target - columns[:, 0] * (offset @ target)
            heights = scipy.optimize.nnls(reduced, reduced_target, maxiter=EXCHANGES_PER_JUMP * count)[0]
        # One rank's rounding must decide for all.
        heights, first = self.run.comm.bcast((heights, offset @ (target - columns[:, 1:] @ heights)))
        kept = np.flatnonzero(np.append(1, heights))
        self.levels = np.cumsum(np.append(first, self.signs * heights))[kept]
        self.hessian = np.add.reduceat(np.add.reduceat(self.hessian, kept, axis=0), kept, axis=1)
        self.starts = self.starts[kept]
        self.signs = self.signs[kept[1:] - 1]

    def _adopt(self, values: Array) -> None:
        """Start from the jumps of an earlier control, unless it has too many to be a step function."""
        line = self.line
        previous = [last for last in line.comm.allgather(values[-1:])[: line.comm.rank] if last.size]
        differences = np.diff(values, prepend=previous[-1] if previous else values[:1])
        jumps = np.flatnonzero(abs(differences) > LEAST_ADOPTED_JUMP * largest(line.comm, abs(values)))
        if line.comm.allreduce(len(jumps)) <= MOST_ADOPTED_JUMPS:
            self.starts = np.concatenate([[0], *line.comm.allgather(jumps + line.first)])
            widths = np.diff(self.starts, append=line.count)
            self.levels = line.segment_sums(self.starts, values) / widths
            self.signs = np.sign(np.diff(self.levels))
            rows = [
                self._hessian_row(start, start + width, self.starts)
                for start, width in zip(self.starts, widths, strict=True)
            ]
            self.hessian = (np.array(rows) + np.transpose(rows)) / 2

    def _outcome(self) -> Outcome:
        name = variation_name(self.model.system.names[0])
        return Outcome(
            self.model.states + self.change,
            self.adjoints,
            self.control.at(self.controls),
            self._optimality(),
            multipliers={name: self._phi_field()},
            variation_costs={name: self.control.tv * float(abs(np.diff(self.levels)).sum())},
        )

    def _phi_field(self) -> Field:
        """Phi as a continuous function: each cell sets its right node."""
        control = self.control
        mesh = control.assembler.mesh
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), name="tv")
        cells = control.part.entities
        nodes = function.function_space.dofmap.list[cells]
        x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells, :2], 0]
        right_nodes = np.where(x[:, 1] > x[:, 0], nodes[:, 1], nodes[:, 0])
        function.x.array[right_nodes] = self.line.restore(self.phi)[control.space.dofmap.list[cells, 0]]
        function.x.scatter_reverse(dolfinx.la.InsertMode.add)
        return Field(control.assembler, function, {function: spaces.owned(function).copy()[None]}, control.part, 1)


def _cholesky(hessian: Array) -> Array:
    """Of the Hessian with just enough on its diagonal: a proximal term, which the next iterations undo."""
    diagonal = np.maximum(np.diag(hessian), LEAST_DIAGONAL * np.diag(hessian).max()) + np.finfo(float).tiny
    for exponent in PROXIMAL_EXPONENTS:
        try:
            return scipy.linalg.cholesky(hessian + np.diag(10.0**exponent * diagonal))
        except np.linalg.LinAlgError:
            continue
    return np.diag(np.sqrt(diagonal))
