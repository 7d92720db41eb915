"""The communicator on which PETSc's objects live."""

from mpi4py import MPI

from petsc4py import PETSc

from fecontrol.parallel import lasting


def test_ranks_may_free_their_last_object_at_different_times():
    world = MPI.COMM_WORLD
    # With the ranks reversed, no other test has left an object on the communicator.
    reversed_ranks = world.Split(key=-world.rank)
    comm = lasting(reversed_ranks)
    reversed_ranks.Free()
    last = PETSc.Vec().createMPI((1, None), comm=comm)
    if comm.rank == 0:
        last.destroy()
    following = PETSc.Vec().createMPI((1, None), comm=comm)
    following.set(1.0)
    assert following.sum() == world.size
    following.destroy()
    last.destroy()
