import numpy as np
import pytest

from dnaspde import Matern, MeshField
from dnaspde.core.parallel import messages
from tests.meshing import SELF, WORLD, l_shape, whole

pytestmark = pytest.mark.parallel


@pytest.fixture(autouse=True, params=[13, 2**28], ids=["tiny pieces", "whole"])
def piece_bytes(request, monkeypatch):
    monkeypatch.setattr(messages, "PIECE_BYTES", request.param)


def parcel(sender, receiver=0):
    table = np.arange(3 * 400 * sender).reshape(-1, 3) + receiver
    return {"contiguous": table, "strided": table[:, 1], "by columns": table.T, "text": str(sender)}


def test_every_collective_delivers_what_was_sent():
    ranks = range(WORLD.size)
    mine = parcel(WORLD.rank)
    everyones = [parcel(k) for k in ranks]
    np.testing.assert_equal(messages.allgather(WORLD, mine), everyones)
    np.testing.assert_equal(messages.gather(WORLD, mine), None if WORLD.rank else everyones)
    np.testing.assert_equal(messages.bcast(WORLD, parcel(2 + WORLD.rank)), parcel(2))
    np.testing.assert_equal(messages.scatter(WORLD, None if WORLD.rank else everyones), mine)
    received = messages.alltoall(WORLD, [parcel(WORLD.rank, k) for k in ranks])
    np.testing.assert_equal(received, [parcel(k, WORLD.rank) for k in ranks])
    assert all(each["contiguous"].flags.writeable for each in received)
    total = messages.allreduce(WORLD, np.eye(5) * (1 + WORLD.rank))
    assert np.array_equal(total, np.eye(5) * sum(1 + k for k in ranks))


@pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")
@pytest.mark.parametrize("method", ["dna", "collar", "embed", "vecchia"])
def test_the_pieces_do_not_change_a_field(method):
    def drawn(comm):
        field = MeshField(l_shape(4, comm), Matern(nu=2, length=1), method=method, normalise=True)
        field = field.condition([(0.2, 0.3)], [1.0])
        return whole(field, field.samples(4, seed=1))

    assert np.allclose(drawn(WORLD), drawn(SELF), rtol=0, atol=1e-9)
