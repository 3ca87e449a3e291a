"""Shares parts of docstrings between estimators."""

import re
from collections.abc import Callable
from textwrap import indent
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def with_docs(**parts: str) -> Callable[[Class], Class]:
    """Return a decorator that puts each part where its name stands in braces, indented alike."""

    def fill(cls: Class) -> Class:
        for name, text in parts.items():
            if cls.__doc__ and (line := re.search(rf"( *)\{{{name}\}}", cls.__doc__)):
                cls.__doc__ = cls.__doc__.replace(line[0], indent(text, line[1]))
        return cls

    return fill
