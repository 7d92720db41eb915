"""The connected pieces of a graph whose nodes and edges are spread over the ranks."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from fecontrol.parallel import Array

_OPERATIONS: dict[np.ufunc, tuple[MPI.Op, float]] = {
    np.add: (MPI.SUM, 0.0),
    np.minimum: (MPI.MIN, np.inf),
    np.maximum: (MPI.MAX, -np.inf),
}


class Pieces:
    """This rank owns `size` nodes, and knows some `edges` as rows of two global numbers.

    Only the pieces that several ranks share are known to all.
    """

    def __init__(self, edges: Array, size: int, comm: MPI.Comm) -> None:
        self._comm = comm
        starts = np.cumsum([0, *comm.allgather(size)])
        first = starts[comm.rank]
        nodes, leaders = _leaders(edges, np.arange(first, first + size))
        owners = np.searchsorted(starts, nodes, side="right") - 1
        own_leaders = leaders[owners == comm.rank]
        # The owner of a foreign node ties the piece that it has found for it to ours.
        foreign = owners != comm.rank
        pairs = np.column_stack([nodes, leaders])[foreign]
        received = np.vstack(comm.alltoall([pairs[owners[foreign] == rank] for rank in range(comm.size)]))
        received[:, 0] = own_leaders[received[:, 0] - first]
        tied, tied_leaders = _leaders(np.vstack(comm.allgather(np.unique(received, axis=0))), nodes[:0])
        shared, shared_labels = np.unique(tied_leaders, return_inverse=True)
        is_tied = np.isin(own_leaders, tied)
        private, private_labels = np.unique(own_leaders[~is_tied], return_inverse=True)
        self._shared_count = len(shared)
        self._count = len(shared) + len(private)
        self._labels = np.empty(size, dtype=int)
        self._labels[is_tied] = shared_labels[np.searchsorted(tied, own_leaders[is_tied])]
        self._labels[~is_tied] = len(shared) + private_labels

    def combined(self, values: Array, operation: np.ufunc) -> Array:
        """For each node, the sum, minimum or maximum of the `values` on its piece. It is the same on all ranks."""
        reduction, neutral = _OPERATIONS[operation]
        results = np.full(self._count, neutral)
        operation.at(results, self._labels, values)
        self._comm.Allreduce(MPI.IN_PLACE, results[: self._shared_count], reduction)
        return results[self._labels]


def _leaders(edges: Array, further_nodes: Array) -> tuple[Array, Array]:
    """The nodes in their order, and for each the least node that these `edges` connect it to."""
    nodes, places = np.unique(np.concatenate([edges.ravel(), further_nodes]), return_inverse=True)
    if not nodes.size:
        return nodes, nodes
    ends = places[: edges.size].reshape(-1, 2)
    graph = scipy.sparse.csr_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), (len(nodes), len(nodes)))
    _, labels = connected_components(graph, directed=False)
    _, firsts = np.unique(labels, return_index=True)
    return nodes, nodes[firsts[labels]]
