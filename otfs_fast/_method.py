"""What a block can do: whether it takes batches, and which keywords its methods have."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any, TypeVar

from . import _checks as check

T = TypeVar("T")


class _Unlocked(cached_property[Any]):
    """Without the lock of Python 3.11's, which all instances share and which each call pays for."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        value = vars(instance)[self.attrname] = self.func(instance)
        return value


if TYPE_CHECKING:
    lazy = cached_property
else:
    lazy = _Unlocked


def takes_batches(block: object) -> bool:
    return bool(getattr(block, "takes_batches", False))


def _is_compiled(function: Any) -> bool:
    while isinstance(function := inspect.unwrap(function), partial):
        function = function.func
    return not (hasattr(function, "__code__") or hasattr(type(function).__call__, "__code__"))


@lru_cache(maxsize=64)
def _keywords(function: Callable[..., Any]) -> frozenset[str] | None:
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # a compiled function
        return frozenset()
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    # Some Pythons give (*args, **kwargs) for any compiled object, and a ufunc's are NumPy's own.
    return None if takes_any and not _is_compiled(function) else frozenset(parameters)


def accepts(method: Callable[..., Any], keyword: str) -> bool:
    function = getattr(method, "__func__", None)
    names = _keywords(function) if function else _keywords.__wrapped__(method)
    return names is None or keyword in names


@dataclass(frozen=True)
class Method:
    """Calls `owner.name`, or the owner itself, with only those keywords that it takes.

    It holds the name rather than a bound method, which not every block could pickle.
    """

    owner: Any
    name: str | None
    keywords: frozenset[str]

    @classmethod
    def of(cls, owner: Any, name: str | None, *offered: str) -> "Method":
        function = owner if name is None else getattr(owner, name)
        return cls(owner, name, frozenset(key for key in offered if accepts(function, key)))

    def __call__(self, *arguments: Any, **offered: Any) -> Any:
        function = self.owner if self.name is None else getattr(self.owner, self.name)
        for unknown in offered.keys() - self.keywords:
            del offered[unknown]
        return function(*arguments, **offered)


def checked_block(role: str, block: T, protocol: Any) -> T:
    if isinstance(block, type) or not isinstance(block, protocol):
        raise TypeError(f"{role} must be a {role} object, got {check.shown(block)}")
    return block


def check_link(block: object, link: object) -> None:
    """Let a block refuse a link that it cannot work in, if it has a `check_link`."""
    if hook := getattr(block, "check_link", None):
        hook(link)
