from itertools import chain

import pytest

from shearscore.simulate.batches import Stream
from shearscore.simulate.loading import InOrder, Rank
from shearscore.training.data import Shuffled


@pytest.mark.parametrize(("count", "ranks"), [(1, 3), (24, 2), (25, 2), (101, 7)])
def test_ranks_take_each_galaxy_once_in_equally_many_steps(count, ranks):
    jobs = [list(InOrder(range(count), 4, Rank(rank, ranks))) for rank in range(ranks)]
    assert {len(each) for each in jobs} == {len(InOrder(range(count), 4, Rank(0, ranks)))}
    assert sorted(n for each in jobs for job in each for n in job.numbers) == list(range(count))


def shuffled(rank, epoch):
    return [list(job.numbers) for job in Shuffled(20, 5, rank, 0, Stream.SCORE, lambda: epoch)]


def test_each_epoch_has_every_galaxy_in_a_new_order():
    first, second = (list(chain(*shuffled(Rank(), epoch))) for epoch in (0, 1))
    assert first != second and sorted(first) == sorted(second) == list(range(20))


def test_ranks_split_the_batch_that_one_rank_would_take():
    ranks = (Rank(), Rank(0, 2), Rank(1, 2))
    for whole, left, right in zip(*(shuffled(rank, 3) for rank in ranks), strict=True):
        assert sorted(left + right) == sorted(whole)
