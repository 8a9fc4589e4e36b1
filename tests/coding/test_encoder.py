import json
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of
from otfs_fast.coding.crc import CRC16, CRC24A, CRC24B
from otfs_fast.coding.graphs import SET_OF_SIZE, lifted_rows


@pytest.fixture
def outside(vectors):
    return np.load(vectors / "nr_ldpc_vectors.npz")


def test_other_programs_send_the_same_bits(outside, simd):
    cases = json.loads(str(outside["cases"]))
    assert len(cases) == 24
    for case in cases:
        sizes = case["k"], case["n"], case["qm"], case["rv"]
        if case["kind"] == "cb":
            code = of.LDPC(*sizes)
        else:
            code = of.TransportBlock(*sizes, layers=case["layers"])
            assert code.code_blocks == case["blocks"]
        bits, sent = (outside[f"{case['name']}_{part}"] for part in ("info", "coded"))
        assert (code.base_graph, code.lifting_size) == (case["bg"], case["z"])
        assert np.array_equal(code.encode(bits), sent), case["name"]
        # Versions 1 and 2 hold too few information bits to be decoded alone.
        out = code.decode(8.0 - 16 * sent)
        assert out.is_valid == np.array_equal(out.bits, bits) == (case["rv"] in (0, 3))


def test_other_programs_agree_at_every_lifting_size(outside):
    assert len(outside["sweep"]) == 102
    for graph, size, digest in outside["sweep"].tolist():
        k, n = (22 * size, 66 * size) if graph == 1 else (10 * size, 50 * size)
        t = np.arange(k, dtype=np.int64)
        code = of.LDPC(k, n, 1, base_graph=graph, lifting_size=size)
        assert zlib.crc32(code.encode((t**3 + 7 * t + 5) % 1009 % 2)) == digest


@pytest.mark.parametrize(("graph", "columns", "sent"), [(1, 22, 66), (2, 10, 50)])
def test_words_meet_every_check_and_decode(graph, columns, sent, rng, simd):
    for size in SET_OF_SIZE:
        code = of.LDPC(columns * size, sent * size, 1, base_graph=graph, lifting_size=size)
        bits = rng.integers(2, size=code.k)
        word = np.concatenate([bits[: 2 * size], code.encode(bits)])
        assert np.array_equal(word[: code.k], bits)
        for row in lifted_rows(graph, size):
            column, shift = np.array(row).T[..., None]
            assert not (word[column * size + (np.arange(size) + shift) % size].sum(0) % 2).any()
        out = code.decode((1.0 - 2 * word[2 * size :]) * rng.uniform(1, 9, code.n))
        assert out.is_valid
        assert np.array_equal(out.bits, bits)


@given(st.integers(1, 700), st.floats(1, 9), st.integers(1, 12), st.integers(0, 3))
def test_rate_matching_follows_the_standards_loops(k, expansion, width, rv):
    code = of.LDPC(k, int(k * expansion), width, rv)
    size, bits = code.lifting_size, np.random.default_rng(k).integers(2, size=k)
    columns, length, starts = [(22, 66, (0, 17, 33, 56)), (10, 50, (0, 13, 25, 43))][
        code.base_graph - 1
    ]
    mother = of.LDPC(
        columns * size, length * size, 1, base_graph=code.base_graph, lifting_size=size
    )
    buffer = mother.encode(np.pad(bits, (0, mother.k - k)))
    selected, place = [], starts[rv] * size
    while len(selected) < code.n:
        if not k <= place % buffer.size + 2 * size < mother.k:
            selected.append(buffer[place % buffer.size])
        place += 1
    whole = code.n - code.n % width
    expected = [*np.reshape(selected[:whole], (width, -1)).T.ravel(), *selected[whole:]]
    assert code.encode(bits).tolist() == expected


@pytest.mark.parametrize(
    ("crc", "check_value"), [(CRC16, 0x31C3), (CRC24A, 0xCDE703), (CRC24B, 0x23EF52)]
)
def test_crcs_have_their_catalogued_check_values(crc, check_value):
    message = np.unpackbits(np.frombuffer(b"123456789", np.uint8))[None, 2:]  # less two zeros
    block = crc.attach(message)
    assert int("".join(map(str, block[0, -crc.width :])), 2) == check_value
    assert crc.holds(block).all()
    assert not crc.holds(block ^ np.eye(block.size, dtype=np.uint8)).any()


@given(st.integers(1, 30000), st.floats(1.3, 6), st.integers(1, 8), st.integers(1, 4))
def test_any_sizes_make_a_transport_block(k, expansion, width, layers):
    code = of.TransportBlock(k, int((k + 40) * expansion), width, layers=layers)
    bits = np.random.default_rng(k).integers(2, size=(2, k))
    sent = code.encode(bits)
    out = code.decode(np.where(sent, -9, 9))
    assert sent.shape == (2, code.n)
    assert out.is_valid.all()
    assert np.array_equal(out.bits, bits)
    assert np.array_equal(out.llr < 0, sent)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: of.LDPC(9000, 20000), "k must be at most 8448.*TransportBlock"),
        (lambda: of.LDPC(4000, 9000, base_graph=2), "k must be at most 3840"),
        (lambda: of.LDPC(200, 100), "n, the bits sent, must be at least k"),
        (lambda: of.LDPC(100, 200, lifting_size=17), "lifting_size must be one of"),
        (lambda: of.LDPC(100, 200, rv=4), "rv must be from 0 to 3"),
        (lambda: of.LDPC(8, 24).encode(np.ones(9)), r"bits must have shape \(..., 8\)"),
        (lambda: of.LDPC(8, 24).encode(np.full(8, 2, np.uint8)), "bits must be 0 or 1, got 2"),
        (lambda: of.LDPC(8, 24).encode(np.full(8, np.nan)), "bits must be 0 or 1, got nan"),
        (lambda: of.TransportBlock(8, 64).decode(1.0), r"llr must have shape \(..., 64\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
