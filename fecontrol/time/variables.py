"""An unknown whose trajectory is cut into pieces, each of which a form reads from a function of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import dolfinx
import numpy as np

from fecontrol.fem import forms, spaces
from fecontrol.fem.forms import Form
from fecontrol.fem.symbolic import depends
from fecontrol.linalg.blocks import RowwiseOperator, Tiles
from fecontrol.linalg.operators import Operator
from fecontrol.parallel import Array
from fecontrol.time.assembly import Assembler, Values
from fecontrol.time.trajectory import Trajectory


@dataclass(frozen=True)
class Piece:
    """A share of an unknown's coefficients.

    Attributes:
        function: What the forms read them from. Without one they are a load vector, which no form sees.
        size: Their number on this rank.
        steady: Whether they are the same in all rows.
        load: Maps them to a load that no form can express, such as that of point sources.
    """

    function: dolfinx.fem.Function | None
    size: int
    steady: bool = False
    load: Operator | None = None


class Variable:
    """The state, or any number of controls side by side.

    Attributes:
        pieces: In the order of their columns.
        size: The length of a row of the trajectory.
        columns: Where each piece lies in a row of the trajectory.
        steady: Marks the columns of the steady pieces.
        has_steady: Whether there is such a piece.
    """

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = pieces
        ends = [0, *accumulate(piece.size for piece in pieces)]
        self.size = ends[-1]
        self.columns = [slice(start, end) for start, end in pairwise(ends)]
        self.steady = np.repeat([piece.steady for piece in pieces], [piece.size for piece in pieces]).astype(bool)
        self.has_steady = any(piece.steady for piece in pieces)

    @classmethod
    def of(cls, function: dolfinx.fem.Function) -> "Variable":
        return cls([Piece(function, spaces.owned_size(function.function_space))])

    def values(self, trajectory: Array) -> Values:
        """The rows of each function."""
        result: dict[dolfinx.fem.Function | dolfinx.fem.Constant, Array] = {}
        for piece, columns in zip(self.pieces, self.columns, strict=True):
            if piece.function is None:
                continue
            if piece.steady:
                result[piece.function] = Trajectory.repeating(trajectory[0, columns], len(trajectory))
            elif len(self.pieces) == 1:
                # It is passed on whole, since a slice of a steady trajectory is no longer steady.
                result[piece.function] = trajectory
            else:
                result[piece.function] = trajectory[:, columns]
        return result

    def averaged(self, derivative: Array, weights: Array) -> Array:
        """A `derivative` by each row, as one along the trajectories whose steady pieces are steady."""
        if not self.has_steady:
            return derivative
        result = np.array(derivative)
        result[:, self.steady] = weights @ result[:, self.steady] / weights.sum()
        return result

    def distinct(self, rows: int) -> Array:
        """Marks the entries of a trajectory that are unknowns of their own: of a steady piece, its first row."""
        return ~self.steady | (np.arange(rows) == 0)[:, None]

    def completed(self, trajectory: Array) -> Array:
        """Fill in the entries of a `trajectory` that are not `distinct`, and return it."""
        trajectory[1:, self.steady] = trajectory[0, self.steady]
        return trajectory

    def occurs_in(self, form: Form) -> bool:
        return form is not None and depends(form, *(piece.function for piece in self.pieces))

    def derivatives(self, form: Form) -> list[Form]:
        """The derivative of a form by each piece."""
        return [forms.derivative(form, piece.function) for piece in self.pieces]

    def gradient(self, derivatives: Sequence[Form], values: Values, assembler: Assembler) -> Array | None:
        """The trajectory that a functional's `derivatives` assemble to, or None if they are all zero."""
        if all(form is None for form in derivatives):
            return None
        pairs = zip(derivatives, self.pieces, strict=True)
        shares = [assembler.vectors(form, values, piece.size) for form, piece in pairs]
        return shares[0] if len(shares) == 1 else np.hstack(shares)


def tiled(
    tiles: Sequence[Sequence[RowwiseOperator | None]], image: Variable, source: Variable
) -> RowwiseOperator | None:
    """The operator that has a tile for each piece of `image` and each of `source`, or None if all tiles are zero."""
    if all(tile is None for row in tiles for tile in row):
        return None
    if len(image.pieces) == len(source.pieces) == 1:
        return tiles[0][0]
    return Tiles(tiles, image.columns, source.columns)
