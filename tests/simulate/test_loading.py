import torch

from shearscore.simulate.loading import ALONE, InOrder, stream


def squares(job):
    return {"squares": torch.tensor(job.numbers) ** 2}


def test_workers_batches_arrive_whole_and_take_no_shared_memory():
    batches = list(stream(squares, InOrder(range(5), 2, ALONE), workers=1))
    assert [each.numbers.tolist() for each in batches] == [[0, 1], [2, 3], [4]]
    assert [each.content["squares"].tolist() for each in batches] == [[0, 1], [4, 9], [16]]
    assert not any(each.content["squares"].is_shared() for each in batches)
