"""The LDPC decoder against what a user would take otherwise, and the coded link."""

import numpy as np
import pytest
from codes import awgn_llr
from ldpc_baselines import numba_layered, pypi_ldpc

import otfs_fast as of

CODE = of.LDPC(4096, 8192)
DECODERS = {
    "otfs-fast": lambda code: lambda llr: code.decode(llr, threads=1).bits,
    "numba, layered offset min-sum": numba_layered,
    "ldpc (PyPI), serial min-sum": pypi_ldpc,
}


@pytest.mark.parametrize("name", DECODERS)
@pytest.mark.parametrize("snr_db", [1.0, 2.0])
def test_decoders(measure, snr_db, name):
    if "PyPI" in name:
        pytest.importorskip("ldpc")
    bits, llr = awgn_llr(CODE, snr_db, 128, np.random.default_rng(1))
    decode = DECODERS[name](CODE)
    decode(llr[:1])

    def bler(found):
        return f"BLER {(found != bits).any(axis=1).mean():.3f}"

    group = f"Decoding LDPC(4096, 8192) at {snr_db} dB, per block"
    measure(group, name, lambda: decode(llr), len(llr), bler, 1 if "PyPI" in name else None)


@pytest.mark.parametrize("code", [CODE, of.TransportBlock(4072, 8192)], ids=["LDPC", "transport"])
def test_encoders(measure, code):
    bits = np.random.default_rng(1).integers(2, size=(128, code.k), dtype=np.uint8)
    name = type(code).__name__
    measure("Encoding to 8192 bits, per block", name, lambda: code.encode(bits, threads=1), 128)


@pytest.mark.parametrize(
    "settings", [{"code": "none"}, {"turbo_passes": 1}, {"turbo_passes": 4}], ids=str
)
def test_coded_link(measure, settings):
    link, frames = of.preset("eva-coded", **settings), 2048
    measure(
        "eva-coded at 7 dB, per frame",
        ", ".join(f"{key}={value}" for key, value in settings.items()),
        lambda: of.simulate(link, 7, frames=frames, threads=1),
        frames,
        lambda result: f"FER {result.points[0].fer:.3f}",
        rounds=3,
    )
