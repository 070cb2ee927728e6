import numpy as np

from shearscore.detect.matching import ABSENT, Blends, pair_sides


def test_every_peak_is_in_one_row_and_pairs_are_mutually_nearest():
    position = np.array([[0, 0], [5, 0], [5.8, 0], [0.3, 0], [5.7, 0], [20, 0.0]])
    rows = pair_sides(np.array([0, 0, 0, 1, 1, 1]), position, 2, radius=1)
    assert rows.T.tolist() == [[0, 3], [1, ABSENT], [2, 4], [ABSENT, 5]]


def test_blends_chain_and_reach_into_the_row_before():
    blends = Blends(link=2)
    first = blends(np.array([[0, 0], [1.5, 0], [3, 0], [10, 0.0]]))
    second = blends(np.array([[10, 1], [30, 1.0]]))
    assert first.tolist() == [0, 0, 0, 1] and second.tolist() == [1, 2]
