from typing import Any, TypeAlias

from numpy.typing import NDArray

_Array: TypeAlias = NDArray[Any]
_Fields: TypeAlias = tuple[Any, ...]

def peak(values: _Array, real_size: int) -> float: ...
def random_words(streams: Any, words: _Array) -> None: ...
def random_symbols(
    streams: Any, points: _Array, bits: int, labels: _Array, symbols: _Array, threads: int
) -> None: ...
def add_noise(
    streams: Any, signal: _Array, noise_var: _Array, out: _Array, threads: int
) -> None: ...
def demap(
    alphabet: _Fields,
    estimates: _Array,
    precisions: _Array | None,
    prior: _Array | None,
    labels: _Array | None,
    llr: _Array | None,
    threads: int,
) -> None: ...
def bit_errors(sent: _Array, found: _Array, errors: _Array) -> None: ...
