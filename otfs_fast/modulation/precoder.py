"""A unitary map from symbols to time samples, in the form that the kernels take."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from .._checks import Array


class Precoder(NamedTuple):
    """The steps of src/modulation/transform.h, or a user's `call(frames, backward)` instead."""

    along_samples: bool = False
    along_slots: Literal["fourier", "walsh"] | None = None
    before: Array | None = None
    between: Array | None = None
    after: Array | None = None
    call: Callable[[Array, bool], Array] | None = None
    call_keeps_rows: bool = False

    @property
    def identity(self) -> tuple[object, ...]:
        """Equal for precoders that are known to be the same map."""
        factors = self.before, self.between, self.after
        return self.along_samples, self.along_slots, *map(id, factors), self.call

    @property
    def _is_plain(self) -> bool:
        return self.before is self.between is self.after is self.call is None

    @property
    def keeps_rows(self) -> bool:
        """Whether row `l` of the symbols becomes sample `l` of each slot."""
        return self.call_keeps_rows or (self._is_plain and not self.along_samples)

    @property
    def is_zak(self) -> bool:
        """Whether the symbols are delay-Doppler cells."""
        return self.keeps_rows and self.along_slots == "fourier"

    @property
    def is_identity(self) -> bool:
        """Whether the symbols are the time samples themselves."""
        return self._is_plain and not self.along_samples and self.along_slots is None

    @property
    def is_spectral(self) -> bool:
        """Whether the symbols are time-frequency cells."""
        return self._is_plain and self.along_samples and self.along_slots is None


ZAK = Precoder(along_slots="fourier")
