"""Holding the settings of a public call to the types in its signature. Arrays are checked where they are read."""

import collections.abc
import functools
import inspect
import numbers
import os
import reprlib
import types
import typing
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np

from migcore.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True)
class _Kind:
    """A type, in `words`. It may be only some `choices`."""

    words: str
    accepts: Callable[[Any], bool]
    choices: tuple[object, ...] = ()

    def check(self, name: str, value: object) -> None:
        if self.accepts(value):
            return
        advice = f"It must be {self.words}."
        if self.choices:
            advice = f"Choose from {', '.join(map(repr, self.choices))}."
        raise InputError(f"{name} is {reprlib.repr(value)}.", advice)


def checked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Refuse an argument that is not of its annotated type, such as text for a truth value."""

    @functools.cache
    def kinds() -> tuple[dict[int, str], dict[str, _Kind]]:
        """The typed parameters that can be given by position, and the types of all."""
        parameters = inspect.signature(function).parameters
        found = {name: _kind_of(parameter.annotation) for name, parameter in parameters.items()}
        typed = {name: kind for name, kind in found.items() if kind}
        positional = [name for name, parameter in parameters.items() if parameter.kind < parameter.VAR_POSITIONAL]
        return {position: name for position, name in enumerate(positional) if name in typed}, typed

    @functools.wraps(function)
    def call(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        by_position, by_name = kinds()
        for position, name in by_position.items():
            if position < len(positional):
                by_name[name].check(name, positional[position])
        for name, value in named.items():
            if name in by_name:
                by_name[name].check(name, value)
        return function(*positional, **named)

    return call


def _is_truth(value: object) -> bool:
    return value is None or (isinstance(value, numbers.Integral | np.bool_) and value in (0, 1))


def _is_number(value: object) -> bool:
    if type(value) in (int, float):
        return True
    if isinstance(value, bool | np.bool_ | str | bytes):
        return False
    return isinstance(value, numbers.Real) or (getattr(value, "shape", None) == () and hasattr(value, "__float__"))


_PLAIN = {
    bool: _Kind("True or False", _is_truth),
    int: _Kind("a whole number", _is_number),
    float: _Kind("a finite number", _is_number),
    str: _Kind("text", lambda value: isinstance(value, str)),
    type(None): _Kind("None", lambda value: value is None, (None,)),
    os.PathLike: _Kind("a path", lambda value: isinstance(value, os.PathLike)),
    collections.abc.Callable: _Kind("a function", callable),
    collections.abc.Mapping: _Kind("a mapping, such as a dict", lambda value: hasattr(value, "keys")),
}


def _kind_of(annotation: object) -> _Kind | None:
    """None for an array, and for anything else that the call must judge for itself."""
    origin = typing.get_origin(annotation) or annotation
    parts = typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return _either([_kind_of(part) for part in parts])
    if origin is Literal:
        return _Kind(" or ".join(map(repr, parts)), lambda value: isinstance(value, str) and value in parts, parts)
    if origin in (collections.abc.Sequence, collections.abc.Collection, tuple):
        return _list_of(parts, len(parts) if origin is tuple else None)
    return _PLAIN.get(origin)


def _either(kinds: list[_Kind | None]) -> _Kind | None:
    known = [kind for kind in kinds if kind]
    if len(known) < len(kinds):
        return None
    words = ", or ".join(kind.words for kind in known)
    choices = tuple(choice for kind in known for choice in kind.choices) if all(kind.choices for kind in known) else ()
    return _Kind(words, lambda value: any(kind.accepts(value) for kind in known), choices)


def _list_of(parts: tuple[object, ...], length: int | None) -> _Kind | None:
    member = _kind_of(parts[0])
    if member is None:
        return None

    def accepts(value: Any) -> bool:
        if isinstance(value, str):  # One name stands for a list of it.
            return parts[0] is str
        if not isinstance(value, collections.abc.Collection) or getattr(value, "ndim", 1) == 0:
            return False
        return length in (None, len(value)) and all(member.accepts(each) for each in value)

    return _Kind(f"a {'list' if length is None else 'pair'} of which each is {member.words}", accepts)
