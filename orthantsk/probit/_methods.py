"""Decorators and helpers for the methods of the public classes."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from types import FunctionType
from typing import Any, TypeVar, cast

Class = TypeVar("Class", bound=type)
Method = TypeVar("Method", bound=Callable[..., Any])


def all_or_nothing(fit: Method) -> Method:
    """Nothing of an earlier fit survives this one. If it fails, the model is left as it was."""

    @wraps(fit)
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        before = dict(vars(self))
        for name in before:
            if name.endswith("_") and not name.startswith("_"):
                delattr(self, name)
        try:
            return fit(self, *args, **kwargs)
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise

    return cast(Method, guarded)


def _renamed(method: Any, owner: type) -> Any:
    copy = FunctionType(
        method.__code__, method.__globals__, None, method.__defaults__, method.__closure__
    )
    copy.__kwdefaults__, copy.__annotations__ = method.__kwdefaults__, method.__annotations__
    copy.__doc__, copy.__qualname__ = method.__doc__, f"{owner.__name__}.{method.__name__}"
    return copy


def owns_its_methods(cls: Class) -> Class:
    """Python's error for a wrong argument then names this class, and not a private base."""
    for name, method in inspect.getmembers_static(cls, inspect.isfunction):
        if not name.startswith("_") and method.__module__.startswith("orthantsk.probit._"):
            setattr(cls, name, _renamed(method, cls))
    return cls


def documented_as(sibling: Callable[..., Any]) -> Callable[[Method], Method]:
    """Give a method the docstring of another class's method that means the same."""

    def document(method: Method) -> Method:
        method.__doc__ = sibling.__doc__
        return method

    return document


def asking_for_groups(request: Any, random: Any, serial: Any) -> Any:
    """scikit-learn's metadata `request`, in which `fit` asks for `groups` if it needs them."""
    if (random is not None or serial is not None) and request.fit.requests.get("groups") is False:
        request.fit.add_request(param="groups", alias=True)
    return request
