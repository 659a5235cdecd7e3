"""Damaged input is refused with a clean error, or else read as it was.

Where a format has no checksum, a changed byte may make another valid file. There only the clean
error can be asked for.
"""

import hashlib
import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_app.config.loading import load_config, read_chips
from sdr_app.daemon import wire
from sdr_app.daemon.client.outbox import Outbox
from sdr_app.errors import SounderError
from sdr_app.radio.drivers.sensors import parse_gga
from sdr_app.radio.profiles import load_profile, shipped_profiles
from sdr_app.records.header import Ending, Header, new_token
from sdr_app.records.periods import Batch, period_dtype
from sdr_app.storage.campaign.plan_file import read_plan
from sdr_app.storage.exchange.channel_import import read_channel_file
from sdr_app.storage.iq.formats import open_recording
from sdr_app.storage.iq.recording import ReadOptions
from tests.storage.test_recordings import inline_headers, sigmf_archive, sigmf_collection, zipped
from tests.support import iq
from tests.support.cli import write_sigmf

EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3)), min_size=1, max_size=4
)
JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=8)
    | st.sampled_from(["cf32_le", 10**30, -1, 0.5]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=2)
    ),
    max_leaves=4,
)
BATCH = Batch(np.zeros(2, period_dtype(2)), np.ones((2, 2, 1, 3), np.complex64))
BODIES = [
    Header(name="a", source="radio", config={"analysis": {"taps": 3}}),
    BATCH,
    Ending(revoked=[(6, 0, 1)]),
    wire.Status(),
]
MESSAGES = [wire.encode(wire.Message(new_token(), i, body)) for i, body in enumerate(BODIES)]


def damaged(data, edits, cut):
    for place, removed, inserted in edits:
        at = int(place * min(len(data), 1200))
        data = data[:at] + inserted + data[at + removed :]
    return data[: int(cut * len(data)) or None]


def read_all(path):
    recording = open_recording(path, ReadOptions())
    for stretch, count in recording.spans():
        assert recording.read(stretch.start, count).shape == (recording.samples.channels, count)


@pytest.fixture(scope="module")
def specimens(tmp_path_factory):
    """(file to damage, its whole content, how to read it) for each parser."""
    samples, found = np.ones((4, 20), np.complex64), []
    for save in (
        inline_headers,
        sigmf_archive,
        sigmf_collection,
        zipped,
        lambda folder, x: (write_sigmf(folder / "x", [x, x]), None),
    ):
        found.append((save(tmp_path_factory.mktemp("specimen"), samples)[0], read_all))
    folder = tmp_path_factory.mktemp("text")
    np.savez(folder / "h.npz", H=np.ones((2, 2, 2, 2)), delays_s=[0, 1])
    np.save(folder / "x.npy", np.ones((2, 200), complex))
    (folder / "c.toml").write_text(
        "[waveform]\nsample_rate_hz = 8M\npolynomials = [[7, 6]]\n[arrays.rx]\nkind = 'circular'\n"
    )
    (folder / "p.toml").write_bytes(shipped_profiles()["n310"].read_bytes())
    (folder / "plan.csv").write_text('name,note,lat,lon\na,"b, c",1.5,2\nd,,,\n')
    (folder / "chips.txt").write_text("1,-1,1\n-1,1,1\n")
    outbox = Outbox.create(folder, BODIES[0])
    outbox.append(BATCH)
    outbox.release()
    readers = {
        "h.npz": read_channel_file,
        "x.npy": read_all,
        "c.toml": load_config,
        "plan.csv": read_plan,
        "chips.txt": read_chips,
    }
    readers |= {
        "p.toml": lambda path: load_profile(str(path)),
        outbox.path.name: lambda path: Outbox.adopt(path).release(),
    }
    found += [(folder / name, read) for name, read in readers.items()]
    for path, read in found:
        read(path)
    return [(path, path.read_bytes(), read) for path, read in found]


@settings(max_examples=900)
@given(which=st.integers(0, 11), edits=EDITS, cut=st.sampled_from([0, 0, 0, 0.1, 0.5, 0.99]))
def test_damaged_files_cause_no_other_error(specimens, which, edits, cut):
    path, whole, read = specimens[which]
    path.write_bytes(damaged(whole, edits, cut))
    try:
        read(path)
    except SounderError as error:
        assert len(str(error)) > 20


@pytest.fixture(scope="module")
def truth():
    return iq.gaussian(np.random.default_rng(0), 4, 500).astype(np.complex64)


def with_sha512(folder, samples):
    digest = hashlib.sha512(np.ascontiguousarray(samples.T).data).hexdigest()
    meta = write_sigmf(folder / "x", [samples], **{"core:sha512": digest})
    return meta.with_suffix(".sigmf-data"), None


def as_npy(folder, samples):
    np.save(folder / "x.npy", samples)
    return folder / "x.npy", None


def as_npz(folder, samples):
    np.savez(folder / "x.npz", iq=samples)
    return folder / "x.npz", None


def read_or_refused(path):
    """The samples and the warnings, or None."""
    try:
        recording = open_recording(path, ReadOptions())
        samples = recording.read(0, recording.samples.count)
        return samples, [*recording.warnings, *(recording.slow_check or list)()]
    except SounderError:
        return None


@pytest.mark.parametrize("save", [zipped, as_npz, with_sha512])
def test_a_changed_byte_under_a_checksum_is_never_misread_silently(tmp_path, rng, truth, save):
    path, _ = save(tmp_path, truth)
    whole, noticed = path.read_bytes(), 0
    for at in [*range(120), *rng.integers(len(whole), size=60), *range(-150, 0)]:
        changed = bytearray(whole)
        changed[at] ^= 1 << rng.integers(8)
        path.write_bytes(changed)
        found = read_or_refused(path)
        noticed += not found or bool(found[1])
        assert not found or found[1] or np.array_equal(found[0], truth), at
    assert noticed >= 60


@pytest.mark.parametrize("save", [inline_headers, sigmf_archive, zipped, with_sha512, as_npy])
def test_a_file_cut_short_gives_its_true_start_and_says_so(tmp_path, rng, truth, save):
    path, _ = save(tmp_path, truth)
    whole = path.read_bytes()
    for size in rng.integers(len(whole), size=60):
        path.write_bytes(whole[:size])
        if found := read_or_refused(path):
            samples, warnings = found
            assert np.array_equal(samples, truth[:, : samples.shape[1]]), size
            assert warnings or samples.shape == truth.shape, size


def test_a_damaged_outbox_keeps_only_messages_that_are_whole(tmp_path):
    outbox = Outbox.create(tmp_path, BODIES[0])
    outbox.append(BATCH)
    outbox.append(BODIES[2])
    sent, whole = [outbox.message(n) for n in range(3)], outbox.path.read_bytes()
    outbox.release()
    for at in range(0, len(whole), 3):
        outbox.path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        with suppress(SounderError):
            adopted = Outbox.adopt(outbox.path)
            kept = [adopted.message(n) for n in range(len(adopted))]
            adopted.release()
            assert kept == sent[: len(kept)] and adopted.finished == (kept == sent)


@settings(max_examples=300)
@given(
    key=st.sampled_from(
        [
            "datatype",
            "sample_rate",
            "num_channels",
            "offset",
            "dataset",
            "trailing_bytes",
            "sample_start",
            "datetime",
            "global_index",
            "header_bytes",
            "frequency",
        ]
    ),
    value=JSON,
)
def test_sigmf_values_of_any_type(specimens, key, value):
    path, whole, _ = specimens[4]
    document = json.loads(whole)
    for table in (document["global"], document["captures"][1]):
        table[f"core:{key}"] = table["sounder:time"] = value
    path.write_text(json.dumps(document))
    with suppress(SounderError):
        read_all(path)


@settings(max_examples=400)
@given(
    st.sampled_from(MESSAGES),
    EDITS,
    st.sampled_from([0, 0, 0, 0.5]),
    st.sampled_from(["stream", "sequence", "begin", "batch", "end"]),
    JSON,
)
def test_damaged_messages(message, edits, cut, key, value):
    length = int.from_bytes(message[6:10], "little")
    text = json.dumps(json.loads(message[10 : 10 + length]) | {key: value}).encode()
    for data in (
        damaged(message, edits, cut),
        message[:6] + len(text).to_bytes(4, "little") + text + message[10 + length :],
    ):
        with suppress(SounderError):
            again = wire.encode(wire.decode(data))
            assert wire.encode(wire.decode(again)) == again


def test_messages_survive_the_wire():
    for message, body in zip(MESSAGES, BODIES, strict=True):
        decoded = wire.decode(message).body
        assert (
            np.array_equal(decoded.taps, body.taps)
            if body is BATCH
            else decoded.model_dump() == body.model_dump()
        )


@given(EDITS, st.integers(0, 64), st.integers(0, 255))
def test_damaged_nmea(edits, at, byte):
    sentence = b"$GPGGA,123519,4807.038,N,01131.000,E,1,08,0.9,545.4,M,46.9,M,,*47"
    position = parse_gga(sentence.decode())
    assert (position.latitude_deg, position.longitude_deg) == pytest.approx(
        (48 + 7.038 / 60, 11 + 31 / 60)
    )
    found = parse_gga(damaged(sentence, edits, 0).decode("latin-1"))
    assert found is None or abs(found.latitude_deg) <= 90
    changed = sentence[:at] + bytes([byte]) + sentence[at + 1 :]
    assert parse_gga(changed.decode("latin-1")) in (None, position)
