"""The pieces of a distributed graph are those that SciPy finds in the whole of it."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from support import WORLD

from fecontrol.linalg.pieces import Pieces


@pytest.mark.parametrize("count", [0, 25, 60])
def test_sums_over_the_pieces_of_a_random_graph(count):
    generator = np.random.default_rng(count)
    size = 50
    edges = generator.integers(size, size=(count, 2))
    values = generator.uniform(size=size)
    _, labels = connected_components(scipy.sparse.coo_array((np.ones(count), edges.T), (size, size)), directed=False)
    own = np.array_split(np.arange(size), WORLD.size)[WORLD.rank]
    pieces = Pieces(edges[WORLD.rank :: WORLD.size], len(own), WORLD)
    assert pieces.combined(values[own], np.add) == pytest.approx(np.bincount(labels, values)[labels[own]])
    assert list(pieces.combined(values[own], np.maximum)) == [values[labels == label].max() for label in labels[own]]
