import pytest

from bartborrow.bart._kernels import rows


@pytest.fixture(params=["portable", "avx2", "avx512"])
def instruction_set(request):
    if request.param not in rows.available():
        pytest.skip(f"this processor lacks {request.param}")
    before = rows.current()
    rows.use(request.param)
    yield request.param
    rows.use(before)
