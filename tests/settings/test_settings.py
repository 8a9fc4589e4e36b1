"""Blocks declare their names and settings once, and everything else follows."""

from dataclasses import dataclass, replace

import pytest

import otfs_fast as of
from otfs_fast import _blocks
from otfs_fast._blocks import DECLARED, Setting, built_in
from otfs_fast._method import takes_batches
from otfs_fast.settings import link_settings, presets


def test_every_block_is_declared_before_the_settings_are_listed():
    assert link_settings.link_settings() == link_settings.LINK_SETTINGS


@pytest.mark.parametrize(
    ("role", "name"),
    [(role, name) for role in ("detector", "waveform", "estimator") for name in DECLARED[role]],
)
def test_every_name_builds_its_block_which_is_exported_and_stored(role, name):
    needs = {"waveform": "ofdm", "dmrs_symbols": "0+3"} if name == "dmrs" else {}
    needs |= {"waveform": "zak"} if name == "read-off" else {}
    link = of.preset(
        "eva-500kmh", M=32 if name == "ml" else 64, N=4, **needs, **{role: name.upper()}
    )
    block = getattr(link, role)
    assert type(block) is DECLARED[role][name].block is getattr(of, type(block).__name__)
    assert takes_batches(block)
    assert name in link_settings.LINK_SETTINGS[role].meaning
    assert of.simulate(link, [], frames=1).link() == link


def test_one_declaration_gives_a_detector_its_settings_help_and_storage(monkeypatch):
    monkeypatch.setitem(DECLARED, "detector", dict(DECLARED["detector"]))
    monkeypatch.setitem(_blocks.STORED, "Twice", None)
    del _blocks.STORED["Twice"]

    @built_in("detector", "twice", settings={"rounds": Setting(int, "how many", "iterations")})
    @dataclass(frozen=True)
    class Twice(of.EP):
        pass

    table = link_settings.link_settings()
    assert table["rounds"] == Setting(int, "for twice: how many")
    monkeypatch.setattr(presets, "LINK_SETTINGS", table)
    link, _ = presets.build_link("eva-500kmh", {"N": 4, "detector": "twice", "rounds": 2})
    assert link.detector == Twice(iterations=2)
    assert of.simulate(link, 5, frames=1).link() == link


def test_a_users_class_cannot_take_a_built_in_name():
    class EP(of.EP):
        pass

    link = of.preset("eva-500kmh", N=4)
    assert type(link.detector) is of.EP
    assert not takes_batches(EP())
    theirs = of.simulate(replace(link, detector=EP()), 5, frames=1)
    with pytest.raises(ValueError, match="another scenario"):
        of.simulate(link, 5, frames=1, resume=theirs)
    for role, name in [("detector", "ep"), ("detector", None)]:
        with pytest.raises(ValueError, match="a name of its own"):
            built_in(role, name)(EP)


def test_aliases_and_settings_of_the_link():
    assert of.preset("eva-500kmh", detector="MMSE").detector == of.LMMSE()
    assert of.preset("eva-500kmh", detector="mpa", damping=0.5).detector.damping == 0.5
    assert of.preset("eva-500kmh", estimator="pn", pilot_snr_db=3).pilot_snr_db == 3
    with pytest.raises(ValueError, match="pilot_snr_db has no effect"):
        of.preset("eva-500kmh", estimator="embedded", pilot_snr_db=3)


def test_a_settings_unit_is_declared_and_not_read_from_its_help(monkeypatch):
    reworded = {
        "subcarrier_spacing": Setting(float, "between subcarriers", unit="Hz"),
        "damping": Setting(float, "not in hertz"),
    }
    monkeypatch.setattr(presets, "LINK_SETTINGS", link_settings.LINK_SETTINGS | reworded)
    assert of.preset("eva-500kmh", subcarrier_spacing="30kHz").grid.subcarrier_spacing == 30e3
    with pytest.raises(ValueError, match="damping must be a number;"):
        of.preset("eva-500kmh", damping="0.5Hz")


def test_blocks_that_share_a_setting_agree_on_its_type_and_unit():
    for blocks in DECLARED.values():
        for key, setting in (pair for one in blocks.values() for pair in one.settings.items()):
            listed = link_settings.LINK_SETTINGS[key]
            assert (setting.kind, setting.unit) == (listed.kind, listed.unit), key
