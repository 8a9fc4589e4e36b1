"""What a built-in block says of itself: its name and its settings.

Presets, flags, help, scenario files and stored descriptions all derive from these declarations.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, NamedTuple, TypeVar

Class = TypeVar("Class", bound=type)


class Setting(NamedTuple):
    """A key of presets and scenario files, and a flag.

    Attributes:
        kind: `int`, `float`, `str` or `bool`.
        meaning: Its line of help.
        argument: The constructor's name for it, if that is not the key.
        of_link: It is an argument of `Link` that has an effect only with this block.
        implied_only: It is no argument at all: the block's `implied` reads it.
        unit: What a bare number is in, if text such as `300ns` may name another: a key of `UNITS`.
        tried: The values that tests/test_laws.py draws links with; for a `bool`, always both.
        neutral: A value that must give the same errors as leaving the setting out.
    """

    kind: type
    meaning: str = ""
    argument: str | None = None
    of_link: bool = False
    implied_only: bool = False
    unit: str | None = None
    tried: Collection[Any] = ()
    neutral: Any = None


class Settings:
    """Remembers what was read, so that a setting with no effect can be refused."""

    def __init__(self, values: Mapping[str, Any], own: Collection[str] = ()) -> None:
        self.values, self.used = values, set[str]()
        self.own = set(own)  # the keys that the user gave, and no preset

    def __call__(self, key: str) -> Any:
        self.used.add(key)
        return self.values.get(key)

    def given(self, *keys: str) -> dict[str, Any]:
        return {key: self(key) for key in keys if self(key) is not None}


class Context(NamedTuple):
    """What is settled by the time a block is built from settings.

    Attributes:
        get: All the settings.
        grid: The link's `Grid`.
        fading: Its fading model or paths; None for noise alone.
        longest_delay: In samples, rounded up.
        max_doppler: In hertz.
        link: The rest of the link, for a block that is sized to it.
    """

    get: Settings
    grid: Any
    fading: Any
    longest_delay: int
    max_doppler: float
    link: Any = None


@dataclass(frozen=True)
class Declaration:
    """One name of a built-in block; see `built_in`."""

    block: type
    name: str
    note: str = ""
    aliases: tuple[str, ...] = ()
    settings: Mapping[str, Setting] = field(default_factory=dict)
    implied: Callable[[Context], Mapping[str, Any]] | None = None

    def arguments(self, get: Settings, *, of_link: bool = False) -> dict[str, Any]:
        """The settings that were given, by the names that the block or `Link` has for them."""
        keys = [k for k, s in self.settings.items() if s.of_link == of_link and not s.implied_only]
        return {self.settings[key].argument or key: v for key, v in get.given(*keys).items()}

    def build(self, context: Context) -> Any:
        implied = self.implied(context) if self.implied else {}
        return self.block(**{**implied, **self.arguments(context.get)})


# By role, then by name.
DECLARED: dict[str, dict[str, Declaration]] = {}


def role_settings(role: str) -> dict[str, Setting]:
    """Those of all its built-in blocks."""
    return {key: one for block in DECLARED[role].values() for key, one in block.settings.items()}


class Given(NamedTuple):
    """A block that came as an object, in the place of a `Declaration`.

    A setting that the user gave changes its field of that name, whether or not it is built in.
    """

    role: str
    given: Any

    @property
    def block(self) -> type:
        return type(self.given)

    def arguments(self, get: Settings, *, of_link: bool) -> dict[str, Any]:
        """Of `Link`, as for a `Declaration`."""
        own = {key: one for key, one in self._settings().items() if one.of_link}
        return Declaration(self.block, "", settings=own).arguments(get, of_link=of_link)

    def _settings(self) -> Mapping[str, Setting]:
        declared = (one for one in DECLARED[self.role].values() if one.block is self.block)
        return next((one.settings for one in declared), role_settings(self.role))

    def build(self, context: Context) -> Any:
        block, get, changes = self.given, context.get, {}
        settable = {one.name for one in fields(block) if one.init} if is_dataclass(block) else ()
        for key, one in self._settings().items():
            name = one.argument if self.block in STORED.values() and one.argument else key
            if key not in get.own or one.of_link or one.implied_only or get.values[key] is None:
                continue
            if name in settable:
                changes[name] = get(key)
            elif hasattr(block, name):
                raise TypeError(
                    f"{key} can change only a field of a dataclass, got {self.block.__name__}; "
                    f"make it one, or give a list of them as the {self.role}"
                )
        return replace(block, **changes) if changes else block


# The only classes that a stored description can name and have built.
STORED: dict[str, type] = {}


def stored(block: Class) -> Class:
    """Let result files name this dataclass, and rebuild it from its fields."""
    if STORED.setdefault(block.__name__, block) is not block:
        raise ValueError(f"a built-in block's class needs a name of its own, got {block.__name__}")
    return block


def built_in(role: str, name: str | None = None, **details: Any) -> Callable[[Class], Class]:
    """Declare a dataclass of this library as a block. Stack it to give one class several names.

    A subclass inherits none of this: it takes no name over, and since it may override a method
    with one for single frames, it takes batches only if it says so itself.

    Args:
        role: The setting that chooses it: `"detector"`, `"waveform"`, `"estimator"` and so on.
        name: That setting's value; None if only Python can ask for it.
        **details: Any of `note`, a few words of help beside the name; `aliases`, other spellings;
            `settings`, a `Setting` by key; and `implied`, a function from the `Context` to the
            constructor's other arguments, which settings override.
    """

    def declare(block: Class) -> Class:
        if name is not None:
            if name in DECLARED.setdefault(role, {}):
                raise ValueError(f"a built-in {role} needs a name of its own, got {name!r}")
            DECLARED[role][name] = Declaration(block, name, **details)
        block.takes_batches = property(  # type: ignore[attr-defined]
            lambda self: type(self) is block, doc="Whether `simulate` may give it many frames."
        )
        return stored(block)

    return declare
