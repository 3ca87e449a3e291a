import pickle

import pytest

from bartborrow import HLMRegressor, Posterior
from bartborrow._core import stored

each_kind = pytest.mark.parametrize("thing", [HLMRegressor(), Posterior([1.0, 2.0])])


@each_kind
def test_a_pickle_from_a_newer_release_is_refused(monkeypatch, thing):
    with monkeypatch.context() as newer:
        newer.setattr(stored, "FORMAT_VERSION", stored.FORMAT_VERSION + 1)
        data = pickle.dumps(thing)
    with pytest.raises(pickle.UnpicklingError, match="Upgrade bartborrow"):
        pickle.loads(data)


@each_kind
def test_a_pickle_without_a_version_is_refused(thing):
    data = pickle.dumps(thing).replace(b"_format_version", b"_something_else")
    with pytest.raises(pickle.UnpicklingError, match="no valid format version"):
        pickle.loads(data)


def test_an_older_pickle_goes_through_each_migration_in_turn(monkeypatch):
    data, now = pickle.dumps(HLMRegressor(thin=1)), stored.FORMAT_VERSION
    monkeypatch.setattr(stored, "FORMAT_VERSION", now + 2)
    monkeypatch.setitem(stored.MIGRATIONS, now, lambda cls, s: {**s, "thin": s["thin"] + 1})
    monkeypatch.setitem(stored.MIGRATIONS, now + 1, lambda cls, s: {**s, "thin": s["thin"] * 10})
    assert vars(pickle.loads(data)) == vars(HLMRegressor(thin=20))
