import numpy as np
from hypothesis import given, strategies as st

from pcksurrogate.partition.tree import Box, share_out


@given(st.lists(st.integers(1, 5), min_size=1, max_size=3), st.integers(0, 99))
def test_exactly_one_element_owns_each_point_even_on_faces_and_outside(counts, seed):
    points = np.random.default_rng(seed).integers(-6, 67, (200, len(counts))) / 60
    leaves = Box.grid(counts).leaves()
    assert len(leaves) == np.prod(counts)
    assert np.all(sum(leaf.owns(points).astype(int) for leaf in leaves) == 1)


@given(st.integers(1, 200), st.lists(st.floats(0, 1), min_size=1, max_size=5))
def test_a_total_is_shared_out_whole(total, importance):
    assert np.prod(share_out(total, np.array(importance))) == total
