"""The stages between the transmitter and the receiver."""

from dataclasses import fields

import numpy as np
import pytest

import otfs_fast as of
from otfs_fast.simulation import stages
from otfs_fast.simulation.chain import send
from otfs_fast.simulation.trial import Trial

GRID = of.Grid(16, 8)
FADING = of.Fading([0, 2 / GRID.sample_rate], max_doppler=300)
OTFS = of.OTFS(GRID, "cp", 2)


class Negating(of.Pilot):
    def send(self, x, medium):
        assert x.shape[1:] == GRID.shape
        y, paths, pilot = super().send(x, medium)
        assert (y.ndim, paths.gains.ndim, pilot.ndim) == (3, 2, 2)
        return -y, paths, pilot


class WithOwnSend(of.PNPilot):
    def pilot(self, carrier, spread):
        plain = super().pilot(carrier, spread)
        return Negating(**{field.name: getattr(plain, field.name) for field in fields(plain)})


@pytest.mark.filterwarnings("ignore::otfs_fast.OtfsWarning")
@pytest.mark.parametrize("model", ["physical", "index"])
@pytest.mark.parametrize("wave", [None, OTFS])
def test_a_pilots_own_send_is_called_and_its_base_does_what_the_stages_do(wave, model):
    links = [
        of.Link(GRID, FADING, waveform=wave, estimator=kind(63, model=model), pilot_snr_db=20)
        for kind in (of.PNPilot, WithOwnSend)
    ]
    plain, own = (of.Dataset(link, 10, 3)[:] for link in links)
    assert plain.keys() == own.keys()
    for key, values in plain.items():
        np.testing.assert_array_equal(own[key], -values if key == "y" else values)


@pytest.mark.filterwarnings("ignore::otfs_fast.OtfsWarning")
@pytest.mark.parametrize(
    ("wave", "model"), [(None, "physical"), (OTFS, "physical"), (None, "index")]
)
def test_a_pn_pilot_reaches_several_receive_antennas(wave, model):
    fading = of.Fading([0, 2 / GRID.sample_rate], dopplers=[0, GRID.doppler_resolution])
    estimator = of.PNPilot(255, model=model)
    link = of.Link(GRID, fading, waveform=wave, estimator=estimator, rx_antennas=3, pilot_snr_db=40)
    data = of.Dataset(link, (25, 30), 2)[:]
    given = {key: data[key] for key in (["samples"] if wave else ["y", "pilot"])}
    out = link.receive(**given, noise_var=data["noise_var"])
    assert out.estimate.paths.batch_shape == (2, 3, 1)
    np.testing.assert_array_equal(out.bits, data["bits"])
    assert of.simulate(link, 25, frames=2, threads=1).points[0].ber == 0


@pytest.mark.parametrize("wave", [None, OTFS])
def test_two_transmitters_summed_after_propagation_are_one_with_two_antennas(wave):
    joint, single = (
        of.Link(GRID, FADING, waveform=wave, tx_antennas=n, rx_antennas=2) for n in (2, 1)
    )
    both, trial = send(Trial(joint, 10, 1, False), 0, 3), Trial(single, 10, 1, False)
    sent = [stages.transmitted(trial, 0, both.x[:, [i]], None, None) for i in (0, 1)]
    a, b = (stages.propagated(single, sent[i], both.paths[:, :, [i]]) for i in (0, 1))
    received = stages.with_noise(trial, 0, a._replace(main=a.main + b.main), 1)
    y = stages.captured(single, received, both.paths).y
    np.testing.assert_allclose(y, both.capture.y, atol=1e-5)
