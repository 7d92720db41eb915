"""The cells of an interval in their order along it, spread over the ranks in runs."""

from mpi4py import MPI

import numpy as np

from fecontrol.linalg.operators import offset
from fecontrol.parallel import Array, summed


class Line:
    """A sample sort by `positions`. This rank holds the places `first` to `first + size` of `count`."""

    def __init__(self, positions: Array, comm: MPI.Comm) -> None:
        self.comm, self._local_order = comm, np.argsort(positions, kind="stable")
        ordered = positions[self._local_order]
        sample = np.sort(np.concatenate(comm.allgather(ordered[:: max(1, len(ordered) // 64)])))
        splitters = sample[np.arange(1, comm.size) * len(sample) // comm.size]
        self._sent = np.diff(np.searchsorted(ordered, splitters), prepend=0, append=len(ordered))
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        self._merge_order = np.argsort(self._exchange(ordered, self._sent, self._received), kind="stable")
        self.size = len(self._merge_order)
        self.first, self.count = offset(self.size, comm), comm.allreduce(self.size)

    def arrange(self, values: Array) -> Array:
        return self._exchange(values[self._local_order], self._sent, self._received)[self._merge_order]

    def restore(self, values: Array) -> Array:
        received, result = np.empty(self.size), np.empty(len(self._local_order))
        received[self._merge_order] = values
        result[self._local_order] = self._exchange(received, self._received, self._sent)
        return result

    def running_sum(self, values: Array) -> Array:
        """The sums from the line's start up to and including each place."""
        return np.cumsum(values) + sum(self.comm.allgather(np.sum(values))[: self.comm.rank])

    def edges(self, starts: Array) -> Array:
        """The local bounds of the segments that begin at the places `starts`."""
        return np.clip(np.append(starts, self.count) - self.first, 0, self.size)

    def spread(self, starts: Array, levels: Array) -> Array:
        """The step function with one level on each segment."""
        return np.repeat(levels, np.diff(self.edges(starts)))

    def segment_sums(self, starts: Array, values: Array) -> Array:
        edges = self.edges(starts)
        return summed(self.comm, np.add.reduceat(np.append(values, 0.0), edges[:-1]) * (np.diff(edges) > 0))

    def _exchange(self, values: Array, sent: Array, received: Array) -> Array:
        if self.comm.size == 1:
            return values
        result = np.empty(received.sum())
        self.comm.Alltoallv([np.ascontiguousarray(values, dtype=float), sent], [result, received])
        return result
