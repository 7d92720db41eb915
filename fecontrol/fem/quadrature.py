"""Which rule each integral gets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.traversal import unique_pre_traversal

from fecontrol.errors import InputError
from fecontrol.fem.data import integer, number
from fecontrol.fem.parts import Part, interior
from fecontrol.parallel import Array


@dataclass(frozen=True)
class Quadrature:
    """`degree` serves every integrand that a lower one does not integrate exactly; `fine` serves kinks and errors.

    An integral and its derivatives thus agree with one rule, and the discrete adjoint is exact.
    """

    degree: int
    fine: int
    affine: bool
    split_cells: tuple[tuple[Part, Array], ...]

    @classmethod
    def choose(cls, space: dolfinx.fem.FunctionSpace, degree: int | None, breaks: Sequence[float]) -> "Quadrature":
        mesh = space.mesh
        if degree is None:
            degree = 2 * space.ufl_element().embedded_superdegree + (8 if mesh.topology.dim == 1 else 2)
        degree = integer(degree, "quadrature.degree", 1, 60 if mesh.topology.dim == 1 else 30)
        fine = max(degree, min(degree + (2 if mesh.topology.dim == 3 else 4), 30))
        return cls(degree, fine, mesh.ufl_domain().is_piecewise_linear_simplex_domain(), _split_cells(mesh, breaks))

    def rules(self, integral: ufl.Integral, part: Part | None) -> list[tuple[Part | None, dict[str, Any]]]:
        """The pieces of `part` with the metadata of each."""
        metadata, polynomial = dict(integral.metadata()), _is_polynomial(integral.integrand())
        if "quadrature_degree" not in metadata and "quadrature_rule" not in metadata:
            metadata["quadrature_degree"] = self.degree
            if polynomial and self.affine:
                estimate = ufl.algorithms.estimate_total_polynomial_degree(apply_algebra_lowering(integral.integrand()))
                metadata["quadrature_degree"] = min(estimate, self.degree)
        if polynomial or part is None or part.on_boundary or "quadrature_rule" in metadata or _has_own_points(integral):
            return [(part, metadata)]
        pieces: list[tuple[Part | None, dict[str, Any]]] = []
        for cell, cuts in self.split_cells:
            points, weights = basix.make_quadrature(basix.CellType.interval, metadata["quadrature_degree"])
            starts, widths = cuts[:-1, None], np.diff(cuts)[:, None]
            rule = {
                "quadrature_rule": "custom",
                "quadrature_points": (starts + widths * points.T).reshape(-1, 1),
                "quadrature_weights": (widths * weights).ravel(),
            }
            pieces.append((cell & part, rule))
            part -= cell
        return [(part, metadata), *pieces]


def _split_cells(mesh: dolfinx.mesh.Mesh, breaks: Sequence[float]) -> tuple[tuple[Part, Array], ...]:
    """Each cell with a break inside, and its pieces' ends on the reference interval."""
    points = np.array(sorted({number(point, "quadrature.breaks") for point in breaks}))
    if not points.size:
        return ()
    if mesh.geometry.dim != 1:
        raise InputError("quadrature.breaks: only a 1D mesh has break points")
    cells = interior(mesh)
    start, end = mesh.geometry.x[mesh.geometry.dofmaps[0][cells.entities, :2], 0].T
    found: dict[int, list[float]] = {}
    for point in points:
        fractions = (point - start) / (end - start)
        for cell in np.flatnonzero((fractions > 1e-10) & (fractions < 1 - 1e-10)):
            found.setdefault(int(cell), []).append(fractions[cell])
    return tuple(
        (cells.select(np.array([cell] if rank == mesh.comm.rank else [])), np.array([0, *sorted(cuts), 1]))
        for rank, share in enumerate(mesh.comm.allgather(found))
        for cell, cuts in share.items()
    )


def _has_own_points(integral: ufl.Integral) -> bool:
    return any(element.has_custom_quadrature for element in ufl.algorithms.extract_elements(integral))


def _is_polynomial(integrand: ufl.core.expr.Expr) -> bool:
    """Whether the integrand is a polynomial on each affine cell."""
    kinds = ufl.classes
    smooth = kinds.MathFunction | kinds.Atan2 | kinds.BesselFunction | kinds.Inverse
    kinked = kinds.Abs | kinds.Condition | kinds.MinValue | kinds.MaxValue
    for node in unique_pre_traversal(integrand):
        if isinstance(node, kinds.Division):
            arguments = node.ufl_operands[1:]
        elif isinstance(node, kinds.Power):
            exponent = node.ufl_operands[1]
            arguments = () if isinstance(exponent, kinds.IntValue) and int(exponent) >= 0 else node.ufl_operands
        elif isinstance(node, smooth | kinked):
            arguments = node.ufl_operands
        else:
            continue
        if not all(map(ufl.checks.is_cellwise_constant, arguments)):
            return False
    return True
