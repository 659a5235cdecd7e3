"""A campaign's files on other disks, after damage, and from other releases."""

import json
import re
import shutil
import unicodedata

import h5py
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import sdr_app
from sdr_app.config.schema import Config
from sdr_app.errors import SounderError
from sdr_app.sounding.correction.calibration import Calibration
from sdr_app.storage.campaign.calibration_file import read_calibration, write_calibration
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.campaign.location_file import StoredLocation
from sdr_app.storage.files import FileNames
from sdr_app.workflows.inputs import find_entries
from tests.support import cli, runs
from tests.support.campaigns import counting, daemon_thread, good_periods, run, small_iq

FORMAT_1 = cli.ROOT / "tests/fixtures/campaign-format-1"


@given(st.lists(st.text(min_size=1, max_size=200), max_size=4))
@example(['12:30 "oak"?', "CON", "nul.txt", "COM1", "Gate", "gate", "end.", "end ", "a\\b|c*<>"])
@example(["é" * 150, "é" * 149 + "e", "é", unicodedata.normalize("NFD", "é")])
def test_file_names_are_legal_and_distinct_on_windows_and_exfat(names):
    claimed = FileNames()
    stems = [claimed.claim(name) for name in names]
    for stem in stems:
        assert not re.search(r'[<>:"/\\|?*\x00-\x1f]|^\.|[. ]$', stem)
        assert not re.match(r"(CON|PRN|AUX|NUL|COM\d|LPT\d)(\.|$)", stem, re.I)
        assert len(f"{stem}.sigmf-journal".encode()) <= 255
    assert len({unicodedata.normalize("NFC", stem).upper() for stem in stems}) == len(names)


def zero_some_of_h(path, size=65536):
    with h5py.File(path) as file:
        chunk = file["H"].id.get_chunk_info(0)
        start = path.read_bytes().index(file["H"][0].tobytes())
    with path.open("r+b") as file:
        file.seek(start)
        file.write(bytes(min(size, chunk.size)))


@pytest.mark.parametrize("damage", ["zeros", "one bit", "cut short", "empty"])
def test_a_damaged_file_is_named_and_stops_no_other(tmp_path, rng, damage):
    store = runs.Store(tmp_path)
    path = store.add(good_periods(rng, 300), "gate").path
    store.add(good_periods(rng), "shed")
    data = bytearray(path.read_bytes())
    data[len(data) // 3] ^= 1
    if damage == "zeros":
        zero_some_of_h(path)
    else:
        path.write_bytes(data[: {"one bit": None, "cut short": -100, "empty": 0}[damage]])
    entries = find_entries([tmp_path])
    assert [each.name for each in entries] == ["shed"]
    assert re.search(r"gate\.h5 is damaged.*--rebuild", entries.damaged[0].message)
    with pytest.raises(SounderError, match="damaged"):
        sdr_app.read_channel(path)


@pytest.mark.parametrize("damage", ["tensors", "everything", "deleted"])
def test_a_location_is_rebuilt_from_its_iq_and_keeps_its_edits(tmp_path, damage):
    folder = shutil.copytree(FORMAT_1, tmp_path / "campaign")
    (before,) = Campaign(folder).read()
    run("edit", folder, "01-open-lot", "--name", "lot")
    if damage == "tensors":
        zero_some_of_h(before.path, 4096)
    else:
        before.path.write_bytes(bytes(5000)) if damage == "everything" else before.path.unlink()
    if damage != "deleted":
        with pytest.raises(SounderError, match="is damaged"):
            run("recover", folder)
    with daemon_thread(folder) as address:
        run("recover", folder, "--rebuild", "--daemon", address)
    after = counting(folder)["lot"]
    assert (after.path, after.header.run_id) == (before.path, before.header.run_id)
    measured = [each.result["capacity"]["measured"] for each in (before, after)]
    assert measured[1] == pytest.approx(measured[0], rel=5e-3)
    assert (folder / "damaged/01-open-lot.h5").exists() == (damage != "deleted")


def test_a_replayed_location_is_rebuilt_the_way_that_it_was_read(tmp_path, rng):
    small_iq(rng).T.astype("<c8").tofile(tmp_path / "raw.iq")
    (tmp_path / "small.toml").write_text("[waveform]\ntransmitters = 2\ndegree = 9\n")
    raw = "--datatype", "cf32_le", "--channels", 2, "--sample-rate", "8M"
    out = tmp_path / "campaign"
    with daemon_thread(out) as address:
        options = "--config", tmp_path / "small.toml", "--out", out, "--daemon", address
        run("replay", tmp_path / "raw.iq", *raw, *options)
        before = sdr_app.read_campaign(out)[0].H
        zero_some_of_h(out / "locations/raw.h5", 64)
        run("recover", out, "--rebuild", "--daemon", address)
    assert np.array_equal(sdr_app.read_campaign(out)[0].H, before)


@pytest.mark.parametrize("has_checksum", [True, False])
def test_a_damaged_calibration_is_never_applied(tmp_path, rng, has_checksum):
    path, gain = tmp_path / "cal.h5", np.exp(2j * np.pi * rng.random((2, 2)))
    write_calibration(path, Calibration(gain, np.zeros((2, 2)), np.ones((2, 2, 3)), np.arange(3.0)))
    if not has_checksum:
        path.write_bytes(bytes(512) + path.read_bytes()[512:])
    assert np.array_equal(read_calibration(path).gain, gain)
    wrong = gain / 2 if has_checksum else np.zeros_like(gain)
    path.write_bytes(path.read_bytes().replace(gain.tobytes(), wrong.tobytes()))
    with pytest.raises(SounderError, match=r"cal\.h5 is damaged"):
        read_calibration(path)


def test_a_copy_counts_once(tmp_path, rng):
    path = runs.Store(tmp_path / "c").add(good_periods(rng), "x").path
    shutil.copy(path, path.with_name("x - Copy.h5"))
    for inputs in ([tmp_path / "c"], sorted(path.parent.iterdir()), [tmp_path / "c", path]):
        assert [each.path.name for each in find_entries(inputs)] == ["x.h5"]
    assert len(sdr_app.read_campaign(tmp_path / "c")) == 1


def test_a_stored_file_keeps_the_defaults_of_its_day(tmp_path):
    path = shutil.copy(FORMAT_1 / "locations/01-open-lot.h5", tmp_path / "old.h5")
    with h5py.File(path, "r+") as file:
        config = json.loads(file["config"][()])
        config["waveform"]["carrier_hz"], config["analysis"]["snr_db"] = 2.4e9, 13
        del file["config"]
        file["config"] = json.dumps(config)
    settings = StoredLocation.load(path).header.settings
    assert (settings.waveform.carrier_hz, settings.analysis.snr_db) == (2.4e9, 13)
    assert find_entries([path])[0].analyse().result["settings"]["snr_db"] == 13


def test_a_setting_that_nobody_chose_stays_unchosen(tmp_path, rng):
    stored = runs.Store(tmp_path).add(good_periods(rng), "x")
    receiver = StoredLocation.load(stored.path).header.settings.receiver
    assert receiver == Config().receiver and not receiver.model_fields_set


def test_format_1_opens_whole():
    (stored,) = Campaign(FORMAT_1).read()
    with h5py.File(stored.path, locking=False) as file, stored.opened() as (rows, _):
        assert all(np.array_equal(rows[name], column) for name, column in file["periods"].items())
        assert np.array_equal(sdr_app.read_channel(stored.path).H, file["H"])
        assert np.allclose(sdr_app.read_channel(stored.path).delays_s, file["delays_s"], atol=1e-15)
        analysis = stored.analysis()
        assert set(analysis.models) == set(file["models"])
        assert set(analysis.curves) == set(file["curves"])
        assert analysis.result.items() >= json.loads(file["result"][()]).items()
