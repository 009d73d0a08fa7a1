import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pyro_vgc.laplace.sparsity import find_pattern


@given(st.integers(1, 600), st.floats(0, 3), st.integers(0, 3), st.integers(0, 99))
def test_probes_miss_no_entry_of_any_pattern(size, degree, hubs, seed):
    rng, count = np.random.default_rng(seed), int(size * degree)
    torch.manual_seed(seed)
    truth = np.eye(size, dtype=bool)
    truth[tuple(rng.integers(size, size=(2, count)))] = True
    truth[rng.integers(size, size=hubs)] = True
    truth |= truth.T

    def probe(buckets, count):
        return (buckets == np.arange(count)[:, None]) @ sparse.csr_matrix(truth).astype(int) > 0

    found = find_pattern(probe, size, np.arange(0), 0, 10_000).toarray()
    assert found[truth].all() and found.sum() <= 1.1 * truth.sum() + 10
