"""A description of a study's settings that is the same in every process."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from numbers import Integral, Real
from os import PathLike, fspath
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

_MAX_DEPTH = 10
_MAX_ITEMS = 50
_NO_EFFECT_ON_RESULTS = {"n_jobs", "verbose"}
_DATA = (Real, str, tuple, np.ndarray, pd.DataFrame, pd.Series)


def describe(settings: Mapping[str, Any]) -> dict[str, str]:
    """Flatten settings into ``{path: text}``, so that a refusal can name what changed.

    A pickle's hash would not do: it names a function without its code, and it varies with the
    order in which objects were made.
    """
    return {path: text for name, value in settings.items() for path, text in _walk(name, value, ())}


def _walk(path: str, value: Any, parents: tuple[int, ...]) -> Iterator[tuple[str, str]]:
    if id(value) in parents or len(parents) > _MAX_DEPTH:
        yield path, type(value).__qualname__
        return
    text, members = _split(value)
    entries = [
        entry
        for suffix, member in members.items()
        for entry in _walk(path + suffix, member, (*parents, id(value)))
    ]
    if len(members) > _MAX_ITEMS:
        yield path, f"{text} {_digest(repr(sorted(entries)).encode())}"
    else:
        yield path, text
        yield from entries


def _split(value: Any) -> tuple[str, dict[str, Any]]:
    """A value's own text, and the members that also define it."""
    kind = type(value).__qualname__
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bytes | Integral | float | complex | range):
        return repr(value), {}
    if isinstance(value, PathLike):
        return repr(fspath(value)), {}
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return f"array{value.shape}", _numbered(value.ravel().tolist())
        return f"array{value.shape} {value.dtype} {_digest(value.tobytes())}", {}
    if isinstance(value, pd.DataFrame):
        return "table", {f"[{name!r}]": column.to_numpy() for name, column in value.items()}
    if isinstance(value, pd.Series | pd.Index):
        return _split(value.to_numpy())
    if isinstance(value, Mapping):
        return "mapping", {f"[{_key(key)}]": member for key, member in value.items()}
    if isinstance(value, list | tuple):
        return "sequence", _numbered(value)
    if isinstance(value, set | frozenset):
        return "set", _numbered(sorted(value, key=_key))
    if isinstance(value, partial):
        return "partial", {".func": value.func, **_numbered(value.args), **_named(value.keywords)}
    if isinstance(value, MethodType):
        return "method", {".func": value.__func__, ".self": value.__self__}
    if isinstance(value, FunctionType):
        return f"{value.__name__} {_code_digest(value.__code__)}", _function_inputs(value)
    if isinstance(value, type | ModuleType | BuiltinFunctionType | np.ufunc):
        return value.__name__, {}
    state = dict(getattr(value, "__dict__", {}))
    if isinstance(value, BaseEstimator):
        state = {name: state[name] for name in state.keys() - _NO_EFFECT_ON_RESULTS}
    return kind, _named(state)


def _function_inputs(function: FunctionType) -> dict[str, Any]:
    """Its defaults, the variables it closes over, and the global data that it names."""
    code = function.__code__
    inputs = {
        name: function.__globals__[name]
        for name in code.co_names
        if isinstance(function.__globals__.get(name), _DATA)
    }
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a variable that has no value yet
            inputs[name] = cell.cell_contents
    defaults = zip(
        reversed(code.co_varnames[: code.co_argcount]),
        reversed(function.__defaults__ or ()),
        strict=False,
    )
    return _named(inputs | dict(defaults) | (function.__kwdefaults__ or {}))


def _code_digest(code: CodeType) -> str:
    constants = [
        _code_digest(constant) if isinstance(constant, CodeType) else _key(constant)
        for constant in code.co_consts
    ]
    return _digest(code.co_code + repr((code.co_names, constants)).encode())


def _key(value: Any) -> str:
    """Like ``repr``, but free of addresses and of the order of sets."""
    return " ".join(text for _, text in _walk("", value, ()))


def _named(members: Mapping[str, Any]) -> dict[str, Any]:
    return {f".{name}": members[name] for name in sorted(members)}


def _numbered(members: Any) -> dict[str, Any]:
    return {f"[{index}]": member for index, member in enumerate(members)}


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
