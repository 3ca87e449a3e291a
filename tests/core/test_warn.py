import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from bartborrow import Posterior
from bartborrow._core.warn import small_sources_told, warn_of_small_sources


@pytest.mark.parametrize("name", ["sd", "rhat", "ess"])
def test_a_warning_from_a_property_points_at_its_reader(name):
    with pytest.warns(RuntimeWarning, match="Raise n_draws") as caught:
        getattr(Posterior([1.0]), name)
    assert {warning.filename for warning in caught} == {__file__}


def test_an_analysis_silences_small_sources_only_in_its_own_thread():
    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        with small_sources_told(True):
            warn_of_small_sources("within")
            pool.submit(warn_of_small_sources, "beside").result()
        warn_of_small_sources("after")
    assert [str(warning.message) for warning in caught] == ["beside", "after"]
