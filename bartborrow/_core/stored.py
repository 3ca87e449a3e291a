"""Gives pickles a format version, so that a release never misreads another's."""

from collections.abc import Callable
from pickle import UnpicklingError
from typing import Any

FORMAT_VERSION = 1

# MIGRATIONS[v](cls, state) returns a state of format v as format v + 1. Whenever the attributes of
# a stored class change, raise FORMAT_VERSION and add the step here.
MIGRATIONS: dict[int, Callable[[type, dict[str, Any]], dict[str, Any]]] = {}

_KEY = "_format_version"


class StoredMixin:
    """Writes the format version into a pickle, and checks it on loading.

    It goes before `BaseEstimator` among a class's bases.
    """

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, _KEY: FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(_KEY, None)
        name = type(self).__name__
        if type(version) is not int or version < 1:
            raise UnpicklingError(
                f"This pickled {name} has no valid format version: it is damaged, or bartborrow "
                "did not write it. Fit the model again."
            )
        if version > FORMAT_VERSION:
            raise UnpicklingError(
                f"This pickled {name} has format version {version}, but this release of "
                f"bartborrow reads up to {FORMAT_VERSION}. Upgrade bartborrow."
            )
        for step in range(version, FORMAT_VERSION):
            state = MIGRATIONS[step](type(self), state)
        self.__dict__.update(state)
