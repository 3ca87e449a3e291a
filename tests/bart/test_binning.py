"""The compiled search for bins, against NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bartborrow.bart._kernels.binning import find_bins


@pytest.mark.parametrize("n_cuts", [0, 1, 100, 127, 128, 255])
def test_bins_are_those_of_searchsorted(n_cuts):
    rng = np.random.default_rng(n_cuts)
    cuts = np.sort(rng.standard_normal(n_cuts))
    cuts[n_cuts - 1 :] = np.inf
    near = [np.nextafter(cuts[:-1], side) for side in (-np.inf, np.inf)]
    values = np.concatenate([rng.standard_normal(500), cuts[:-1], *near, [-1e300, 1e300, np.nan]])
    expected = np.where(np.isnan(values), 255, cuts.searchsorted(values))
    assert_array_equal(find_bins(values[::-1], cuts), expected[::-1])


def test_more_cuts_than_a_byte_holds_are_refused():
    with pytest.raises(ValueError, match="at most 255 cuts"):
        find_bins(np.zeros(1), np.arange(256.0))
