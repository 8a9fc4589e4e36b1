"""What a user gives a detector as `H` or as `noise_covariance`, checked and made an operator."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy

from .. import _checks as check
from .._checks import Array, Shape
from .base import Channel, own_operator
from .blocks import check_nonzeros
from .matrix import DenseOperator, MatrixOperator, checked_matrix, matrix_operator
from .operator import Covariance, Operator
from .probing import probes

QUIET_CELLS = 256  # with more, probing is slow enough to say so
SLOW = "H has no known structure, so its matrix is built column by column, which is slow"
# As a share of the strongest noise, the least that a whitener leaves.
LEAST_NOISE = 1e-6
# An entry off a covariance's diagonal looks the same to all these probes once in 4^15 times.
PROBES = 16

Map = Callable[[Array, int], Any]


def warn_of_probing(operator: Operator) -> None:
    """Before its matrix is built for a solver that needs one."""
    has_no_form = operator.precoder is None and operator.dense is None and operator.matrix is None
    if has_no_form and operator.cells > QUIET_CELLS:
        check.warn(SLOW + '; EP and LMMSE need none, unless solver="exact"')


class Products(Operator):
    """A user's two functions of a batch of frames and the threads."""

    def __init__(self, name: str, forward: Map, adjoint: Map, sent: Shape, received: Shape) -> None:
        super().__init__(sent, received)
        self._name, self._forward, self._adjoint = f"what {name} returns", forward, adjoint

    def _checked(self, function: Map, frames: Array, shape: Shape, threads: int) -> Array:
        out = check.signal(self._name, function(frames, threads))
        return out.astype(frames.dtype, copy=False).reshape(len(frames), *shape)

    def forward(self, x: Array, threads: int) -> Array:
        return self._checked(self._forward, x, self.received_shape, threads)

    def adjoint(self, y: Array, threads: int) -> Array:
        return self._checked(self._adjoint, y, self.sent_shape, threads)


class FrameByFrame(Operator):
    """Each frame's own operator is made when it is needed. Frame `i` has number `numbers[i]`."""

    def __init__(
        self, make: Callable[[int], Operator], numbers: Array, sent: Shape, received: Shape
    ) -> None:
        super().__init__(sent, received, len(numbers))
        self._make, self._numbers = make, numbers

    def parts(self) -> Iterator[tuple[slice, Operator]]:
        starts = np.flatnonzero(np.diff(self._numbers, prepend=-1)).tolist()
        for first, end in pairwise([*starts, self.frames]):
            yield slice(first, end), self._make(self._numbers[first])

    def take(self, frames: Any) -> Operator:
        return FrameByFrame(self._make, self._numbers[frames], self.sent_shape, self.received_shape)

    def forward(self, x: Array, threads: int) -> Array:
        return np.concatenate([one.forward(x[part], threads) for part, one in self.parts()])

    def adjoint(self, y: Array, threads: int) -> Array:
        return np.concatenate([one.adjoint(y[part], threads) for part, one in self.parts()])


def _mismatch(operator: Operator, adjoint: Map) -> bool:
    """Whether `<H u, H v>` differs from `<u, H^H H v>`, for two probes."""
    x = probes(2, operator.cells, np.complex128)
    images = operator.forward(x.reshape(2, *operator.sent_shape), 1)
    flat, back = images.reshape(2, -1), adjoint(images, 1).reshape(2, -1)
    gaps = flat.conj() @ flat.T - x.conj() @ back.T
    return not abs(gaps).max() <= 1e-4 * np.sum(abs(flat) ** 2)


def _is_linear_operator(given: object) -> bool:
    if isinstance(given, np.ndarray) or scipy.sparse.issparse(given):
        return False
    from scipy.sparse.linalg import LinearOperator  # slow to import

    return isinstance(given, LinearOperator)


def _of_linear_operator(name: str, given: Any) -> Products:
    if not 0 < min(given.shape) <= max(given.shape) <= check.MAX_CELLS:
        raise ValueError(
            f"{name} must have 1 to {check.MAX_CELLS} rows and columns, got {given.shape}"
        )

    def of_frames(method: Any) -> Map:  # copies, since it may work in place or reuse a buffer
        return lambda frames, _: [np.array(method(one.flatten())).ravel() for one in frames]

    received, sent = ((1, 1, int(size)) for size in given.shape)
    return Products(name, of_frames(given.matvec), of_frames(given.rmatvec), sent, received)


def _checked_linear_operator(H: Any) -> Operator:
    """A wrong adjoint would give wrong numbers without a word."""
    operator = _of_linear_operator("H", H)
    try:
        is_wrong = _mismatch(operator, operator.adjoint)
    except NotImplementedError:
        raise TypeError("H must define rmatvec, its conjugate transpose; it has none") from None
    if is_wrong:
        raise ValueError("H's rmatvec must be the conjugate transpose of its matvec, but is not")
    return operator


def _flat(shape: Shape) -> Shape:
    return 1, 1, math.prod(shape)


def _of_subclass(H: Channel) -> Operator:
    """For a single channel."""

    def of_frames(method: Any, shape: Shape) -> Map:
        return lambda frames, threads: method(frames.reshape(-1, *shape), threads=threads)

    maps = of_frames(H.apply, H.sent_shape), of_frames(H.adjoint, H.received_shape)
    operator = Products("H", *maps, _flat(H.sent_shape), _flat(H.received_shape))
    if not _mismatch(operator, operator.adjoint):
        return operator
    if operator.cells > QUIET_CELLS:  # it has changed `apply` alone
        check.warn(f"{SLOW}; give {type(H).__name__} an adjoint that matches its apply")
    return MatrixOperator(checked_matrix(operator.to_sparse()))


class Given(NamedTuple):
    """`H` with the shapes that its user sees, and its operator for a batch and a precision."""

    batch_shape: Shape
    sent_shape: Shape
    received_shape: Shape
    operator: Callable[[Shape, Any], Operator]


def _one_by_one(make: Callable[[int], Operator], own: Shape, sent: Shape, received: Shape) -> Given:
    def operator(batch: Shape, _: Any) -> Operator:
        numbers = check.flatten(np.arange(math.prod(own)).reshape(own), batch, 0)
        return FrameByFrame(make, numbers, _flat(sent), _flat(received)) if own else make(0)

    return Given(own, sent, received, operator)


def _of_channel(H: Any) -> Given:
    shapes = H.batch_shape, H.sent_shape, H.received_shape

    def make(number: int) -> Operator:
        return _of_subclass(replace(H, paths=H.paths[np.unravel_index(number, H.batch_shape)]))

    def operator(batch: Shape, dtype: Any) -> Operator:
        return own_operator(H, batch, dtype) or _one_by_one(make, *shapes).operator(batch, dtype)

    return Given(*shapes, operator)


def _of_matrices(matrices: Any, batch: Shape, shape: Shape) -> Given:
    return _one_by_one(lambda i: matrix_operator(matrices[i]), batch, shape[1:], shape[:1])


def _of_stack(H: Array) -> Given:
    """It stays whole, unless some frames share a matrix."""
    own, shape = H.shape[:-2], H.shape[-2:]
    if not math.prod(shape):
        raise ValueError(f"H's matrices must have rows and columns, got shape {H.shape}")
    matrices = H.reshape(math.prod(own), *shape)
    each = _of_matrices(matrices, own, shape)

    def operator(batch: Shape, dtype: Any) -> Operator:
        if math.prod(batch) == len(matrices):
            return DenseOperator(check.signal("H", matrices))
        return each.operator(batch, dtype)

    return each._replace(operator=operator)


def given_channel(H: Any) -> Given:
    if isinstance(H, Channel):
        return _of_channel(H)
    if isinstance(H, Operator):
        batch = (H.frames,) if H.frames > 1 else ()
        return Given(batch, H.sent_shape, H.received_shape, lambda *_: H)
    if isinstance(H, list | tuple) and any(map(scipy.sparse.issparse, H)):
        if len(shapes := {np.shape(one) for one in H}) > 1:
            raise ValueError(f"H's matrices must all have one shape, got {sorted(shapes)}")
        return _of_matrices(H, (len(H),), shapes.pop())
    if _is_linear_operator(H):
        one = _checked_linear_operator(H)
    elif (isinstance(H, list | tuple) or np.ndim(H) > 2) and (H := check.numeric("H", H)).ndim > 2:
        return _of_stack(H)
    else:
        one = matrix_operator(H)
    return Given((), one.sent_shape[2:], one.received_shape[2:], lambda *_: one)


class OnFrames(Operator):
    """An operator between vectors, as one between frames of this shape."""

    def __init__(self, part: Operator, shape: Shape) -> None:
        super().__init__(shape, shape)
        self.part = part

    def forward(self, x: Array, threads: int) -> Array:
        return self.part.forward(x.reshape(len(x), 1, 1, -1), threads).reshape(x.shape)

    def adjoint(self, y: Array, threads: int) -> Array:
        return self.part.adjoint(y.reshape(len(y), 1, 1, -1), threads).reshape(y.shape)

    @property
    def matrix(self) -> Any:
        return self.part.matrix


class GivenCovariance(OnFrames, Covariance):
    """`variances` is its diagonal, if it has no other entries."""

    def __init__(self, part: Operator, shape: Shape, variances: Array | None) -> None:
        super().__init__(part, shape)
        self.variances, self.is_diagonal = variances, variances is not None

    def adjoint(self, y: Array, threads: int) -> Array:
        return self.forward(y, threads)

    def whitener(self) -> Operator:
        if (powers := self.variances) is None:
            check_nonzeros(self.cells**2)
            powers, vectors = np.linalg.eigh(self.to_sparse().toarray())
        if powers.min() < -LEAST_NOISE * powers.max():
            raise ValueError(
                f"noise_covariance must have no negative eigenvalue, got {powers.min():g}"
            )
        matrix = scipy.sparse.diags(np.maximum(powers, LEAST_NOISE * powers.max()) ** -0.5)
        if self.variances is None:
            matrix = matrix @ vectors.conj().T
        return OnFrames(MatrixOperator(checked_matrix(matrix)), self.sent_shape)


def given_covariance(given: Any, shape: Shape) -> tuple[GivenCovariance | None, float]:
    """Scaled to a mean variance of about 1, and the variance that it had. None is white."""
    name, size, part = "noise_covariance", math.prod(shape), None
    if _is_linear_operator(given):
        part = _of_linear_operator(name, given)
    elif not scipy.sparse.issparse(given) and np.ndim(given) != 2:
        raise TypeError(f"{name} must be a matrix or a LinearOperator, got {check.shown(given)}")
    operator = part or MatrixOperator(checked_matrix(given))
    if (own := (operator.received_shape[2], operator.cells)) != (size, size):
        raise ValueError(f"{name} must have shape {(size, size)}, got {own}")
    x = probes(PROBES, size, np.complex128)
    ratios = operator.forward(x[:, None, None], 1)[:, 0, 0] / x
    level = float(ratios.real.mean())
    if not level > 1e-200 or _mismatch(operator, operator.forward):
        raise ValueError(f"{name} must be Hermitian with a positive diagonal, but is not")
    is_diagonal = np.allclose(ratios, ratios[0].real, 1e-6, 0)
    if is_diagonal and np.allclose(ratios, level, 1e-6, 0):
        return None, level
    variances = ratios[0].real / level if is_diagonal else None
    return GivenCovariance(operator.scaled(np.array([1 / level])), shape, variances), level
