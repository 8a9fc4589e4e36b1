"""What a user would decode 5G LDPC with otherwise. Each takes LLRs without the bit interleaver."""

import numpy as np
import scipy.sparse
from numba import njit, uint64


def whole_words(code, llr):
    """With zeros for the bits not sent, and certainty for the fillers."""
    block = code._block
    words = np.zeros((len(llr), block.columns * block.lifting), np.float32)
    words[:, block.k : block.systematic] = 1000
    selected = llr.reshape(len(llr), -1, code.bits_per_symbol).swapaxes(1, 2).reshape(llr.shape)
    for start, count in block.runs:
        words[:, start : start + count], selected = selected[:, :count], selected[:, count:]
    return words


# Flat arrays, unsigned indices and no reference counts let every inner loop vectorize.
tuned = njit(fastmath=True, error_model="numpy", _nrt=False)


@tuned
def _copy(source, start, target, place, count):
    for t in range(count):
        target[place + t] = source[start + t]


@tuned
def _read(beliefs, start, shift, rotated):
    size = uint64(rotated.size)
    _copy(beliefs, start + shift, rotated, uint64(0), size - shift)
    _copy(beliefs, start, rotated, size - shift, shift)


@tuned
def _is_word(beliefs, starts, firsts, shifts, rotated, sign):
    for row in range(starts.size - 1):
        sign[:] = 1
        for e in range(starts[row], starts[row + 1]):
            _read(beliefs, firsts[e], shifts[e], rotated)
            for t in range(sign.size):
                sign[t] = -sign[t] if rotated[t] < 0 else sign[t]
        for t in range(sign.size):
            if sign[t] < 0:
                return False
    return True


@tuned
def _take(rotated, message, least, second, sign):
    for t in range(rotated.size):
        others, low, high, so_far = rotated[t] - message[t], least[t], second[t], sign[t]
        size = abs(others)
        other = size if size > low else low
        message[t], least[t] = others, size if size < low else low
        second[t], sign[t] = other if other < high else high, -so_far if others < 0 else so_far


@tuned
def _reply(rotated, message, least, second, sign, offset):
    for t in range(rotated.size):
        others, low, high = message[t], least[t], second[t]
        reply = (high if abs(others) == low else low) - offset
        reply = (reply if reply > 0 else np.float32(0)) * sign[t]
        message[t] = reply = -reply if others < 0 else reply
        rotated[t] = others + reply


@tuned
def _layered(words, starts, firsts, shifts, iterations, offset, messages, scratch):
    least, second, sign, rotated = scratch[0], scratch[1], scratch[2], scratch[3]
    size = uint64(rotated.size)
    for block in range(len(words)):
        beliefs = words[block]
        messages[:] = 0
        for _ in range(iterations):
            for row in range(starts.size - 1):
                least[:], second[:], sign[:] = 1e9, 1e9, 1
                for e in range(starts[row], starts[row + 1]):
                    _read(beliefs, firsts[e], shifts[e], rotated)
                    _take(rotated, messages[e], least, second, sign)
                for e in range(starts[row], starts[row + 1]):
                    _reply(rotated, messages[e], least, second, sign, offset)
                    _copy(rotated, uint64(0), beliefs, firsts[e] + shifts[e], size - shifts[e])
                    _copy(rotated, size - shifts[e], beliefs, firsts[e], shifts[e])
            if _is_word(beliefs, starts, firsts, shifts, rotated, sign):
                break


def numba_layered(code):
    """Offset min-sum in single precision, vectorized along the lifting size, with our row order,
    iteration limit and early stop. The offset is the best at BLER 0.01."""
    (starts, columns, shifts), size = code._block.decoder, code.lifting_size
    graph = starts, (columns * size).astype(np.uint64), shifts.astype(np.uint64)
    room = np.empty((columns.size, size), np.float32), np.empty((4, size), np.float32)

    def decode(llr):
        words = whole_words(code, llr)
        _layered(words, *graph, code.max_iterations, np.float32(0.5), *room)
        return words[:, : code.k] < 0

    return decode


def pypi_ldpc(code):
    """The package `ldpc`: serial min-sum scaled by 0.8, on the same parity checks."""
    from ldpc import BpDecoder

    block = code._block
    (starts, columns, shifts), size, t = block.decoder, block.lifting, np.arange(block.lifting)
    checks = np.repeat(np.arange(starts.size - 1), np.diff(starts))[:, None] * size + t
    bits = columns[:, None] * size + (t + shifts[:, None]) % size
    matrix = scipy.sparse.csr_matrix((np.ones(bits.size, np.uint8), (checks.ravel(), bits.ravel())))
    decoder = BpDecoder(
        matrix,
        error_rate=0.1,
        max_iter=code.max_iterations,
        bp_method="minimum_sum",
        ms_scaling_factor=0.8,
        schedule="serial",
        input_vector_type="received_vector",
    )

    def one(word):
        decoder.update_channel_probs(1 / (1 + np.exp(abs(word).clip(1e-6, 30).astype(float))))
        return decoder.decode((word < 0).astype(np.uint8))[: code.k]

    return lambda llr: np.array([one(word) for word in whole_words(code, llr)])
