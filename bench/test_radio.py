"""A radio's receiver: the live stream, its front end, and synchronization in `simulate`."""

import pytest
from cases import point_ber
from modem import BATCH, LINK, batch, front_end, pushed

import otfs_fast as of


@pytest.mark.parametrize(
    "side", ["the link's receiver alone", "receive", "buffers of 4096", "their front end alone"]
)
def test_a_stream(measure, side):
    modem = of.Modem(LINK)
    _, recording, ideal = batch(modem, 15, 0)
    jobs = {
        "the link's receiver alone": lambda: [LINK.receive(ideal, noise_var=10**-1.5, threads=1)],
        "receive": lambda: [modem.receive(recording, threads=1)],
        "buffers of 4096": lambda: pushed(modem, recording),
        "their front end alone": lambda: front_end(modem, recording),
    }

    def counted(parts):
        if side == "their front end alone":
            return f"{sum(len(part.starts) for part in parts)} of {BATCH} found"
        return f"{sum(part.is_valid.sum() for part in parts)} of {BATCH} valid"

    burst = modem.burst_length / modem.sample_rate * 1e6
    group = f"eva-coded with DataAided at 15 dB, per burst of {burst:,.0f} us"
    measure(group, side, jobs[side], BATCH, counted, 3)


@pytest.mark.parametrize("side", ["timing and carrier known", "synchronized"])
def test_synchronization(measure, side):
    offsets = {"sync_carrier_offset": 9e4} if side == "synchronized" else {}
    link = of.preset("eva-coded", estimator="data-aided", **offsets)

    def job():
        return of.simulate(link, 9, frames=128, threads=1)

    measure("Simulating eva-coded with DataAided at 9 dB, per frame", side, job, 128, point_ber, 3)
