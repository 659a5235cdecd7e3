"""One recording, saved in every form that people bring."""

import json
import tarfile
import zipfile

import h5py
import numpy as np
import pmt
import pytest
import sigmf
from gnuradio import blocks, gr
from scipy.io import savemat

from sdr_app.errors import SounderError
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.iq.formats import expand, open_recording
from sdr_app.storage.iq.recording import ReadOptions
from sdr_app.workflows.correlator_spec import chunks_of
from sdr_app.workflows.replay import ReplayOptions, plan_replay
from tests.support import iq, plain
from tests.support.cli import outside_data, write_sigmf

RAW = ReadOptions("cf32_le", 4, 8e6)
RATE = ReadOptions(sample_rate_hz=8e6)


@pytest.fixture(scope="module")
def samples():
    rng = np.random.default_rng(5)
    return iq.receive(rng, iq.waveform(), iq.some_paths(rng), 35_000, start=777, offset_hz=5)


def capacity(path, reading=None):
    replay = plan_replay(path, ReplayOptions(reading or ReadOptions()), Campaign(path.parent), 0)
    correlator = replay.setup.correlator()
    batches = [
        correlator.process(chunk) for chunk in chunks_of(replay.recording, replay.setup.waveform)
    ]
    taps = np.concatenate([batch.taps[batch.accepted] for batch in batches])
    return plain.capacities(taps[..., 8:12]).mean(), len(taps)


@pytest.fixture(scope="module")
def clean(samples, tmp_path_factory):
    value, count = capacity(write_sigmf(tmp_path_factory.mktemp("clean") / "x", [samples]))
    assert count == 4
    return pytest.approx((value, 4), rel=1e-3)


def encoded(samples, datatype):
    """Interleaved bytes, by the SigMF specification."""
    kind, bits = datatype[1], int(datatype[2:].split("_")[0])
    values = np.ascontiguousarray(samples.T).view(np.float32).astype(float)
    if kind != "f":
        values = np.round(values * 2 ** (bits - 1)) + (kind == "u") * 2 ** (bits - 1)
    return values.astype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}").tobytes()


@pytest.mark.parametrize(
    "datatype",
    ["ci8", "cu8"]
    + [f"c{t}_{o}e" for t in ("f32", "f64", "i16", "i32", "u16", "u32") for o in "lb"],
)
def test_every_sigmf_datatype(tmp_path, samples, clean, datatype):
    meta = write_sigmf(tmp_path / "x", [samples], **{"core:datatype": datatype})
    meta.with_suffix(".sigmf-data").write_bytes(encoded(samples * 2, datatype))
    assert capacity(meta) == clean
    assert np.abs(open_recording(meta, ReadOptions()).read(0, 35_000) - 2 * samples).max() < 0.01


def sigmf_collection(folder, samples):
    names = [write_sigmf(folder / f"x-{i}", [row[None]]).name for i, row in enumerate(samples)]
    sigmf.SigMFCollection(names, base_path=folder).tofile(folder / "x")
    return folder / "x.sigmf-collection", None


def sigmf_archive(folder, samples):
    sigmf.fromfile(write_sigmf(folder / "y", [samples])).archive(folder / "x.sigmf")
    return folder / "x.sigmf", None


def compressed_collection(folder, samples):
    sigmf_collection(folder, samples)
    with tarfile.open(folder / "all.sigmf.gz", "w:gz") as tar:
        for path in folder.glob("x*"):
            tar.add(path, f"../inner/{path.name}")
    return folder / "all.sigmf.gz", None


def zipped(folder, samples):
    write_sigmf(folder / "x", [samples])
    with zipfile.ZipFile(folder / "all.sigmf.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in folder.glob("x.*"):
            archive.write(path, path.name)
    return folder / "all.sigmf.zip", None


def by_stem(folder, samples):
    return write_sigmf(folder / "run.2", [samples]).with_suffix(""), None


def by_data_file(folder, samples):
    return write_sigmf(folder / "x", [samples]).with_suffix(".sigmf-data"), None


def schema_faults(folder, samples):
    meta = write_sigmf(folder / "x", [samples])
    text = (
        '{"global": {"core:datatype": "CF32", "core:sample_rate": "8e6", "core:num_channels": '
        '4.0, "who": "é",}}'
    )
    meta.write_bytes(text.encode("utf-16"))
    return meta, None


def foreign_dataset(folder, samples):
    meta = write_sigmf(
        folder / "x", [samples], **{"core:dataset": "x.bin", "core:trailing_bytes": 3}
    )
    (folder / "x.bin").write_bytes(b"header!" + encoded(samples, "cf32_le") + b"end")
    meta.with_suffix(".sigmf-data").unlink()
    meta.write_text(
        json.dumps(
            json.loads(meta.read_text())
            | {"captures": [{"core:sample_start": 0, "core:header_bytes": 7}]}
        )
    )
    return meta, None


def through_gnuradio(sink, samples, times=((0, 5.25),)):
    tags = [
        gr.tag_utils.python_to_tag(
            (
                at,
                pmt.intern("rx_time"),
                pmt.make_tuple(pmt.from_uint64(int(t)), pmt.from_double(t % 1)),
                pmt.PMT_F,
            )
        )
        for at, t in times
    ]
    graph = gr.top_block()
    graph.connect(blocks.vector_source_c(samples.T.ravel(), False, len(samples), tags), sink)
    graph.run()
    sink.close()


def file_sink(folder, samples):
    through_gnuradio(blocks.file_sink(32, str(folder / "x.cfile")), samples)
    return folder / "x.cfile", RAW


def meta_sink(path, detached):
    return blocks.file_meta_sink(
        32, str(path), 8e6, 1, blocks.GR_FILE_FLOAT, True, 10_000, pmt.make_dict(), detached
    )


def inline_headers(folder, samples):
    through_gnuradio(meta_sink(folder / "x.dat", False), samples)
    return folder / "x.dat", None


def detached_headers(folder, samples):
    through_gnuradio(meta_sink(folder / "x.dat", True), samples)
    return folder / "x.dat.hdr", None


def uhd_files(pattern):
    def write(folder, samples):
        for channel, row in enumerate(samples):
            (folder / pattern.format(channel)).write_bytes(encoded(row[None], "ci16_le"))
        assert len(expand(sorted(folder.iterdir()), RATE)) == 1
        return folder / pattern.format(2), RATE

    return write


def channel_after_channel(folder, samples):
    samples.tofile(folder / "x.dat")
    return folder / "x.dat", ReadOptions("fc32", 4, 8e6, "sequential")


def npy(arrange):
    def write(folder, samples):
        np.save(folder / "x.npy", arrange(samples))
        return folder / "x.npy", RATE

    return write


def matlab_5(folder, samples):
    savemat(folder / "x.mat", {"capture": {"iq": samples.T, "fs": 8e6}})
    return folder / "x.mat", None


def matlab_73(folder, samples):
    with h5py.File(folder / "x.mat", "w", userblock_size=512) as file:
        file["iq"] = samples.astype(complex).view([("real", float), ("imag", float)])
    return folder / "x.mat", RATE


def swapped_i_and_q(folder, samples):
    return write_sigmf(folder / "x", [1j * samples.conj()]), ReadOptions(swap_iq=True)


@pytest.mark.parametrize(
    "save",
    [
        *(
            sigmf_collection,
            sigmf_archive,
            compressed_collection,
            zipped,
            by_stem,
            by_data_file,
            schema_faults,
            foreign_dataset,
        ),
        *(
            file_sink,
            inline_headers,
            detached_headers,
            channel_after_channel,
            matlab_5,
            matlab_73,
            swapped_i_and_q,
        ),
        *map(uhd_files, ("x_ch{}.dat", "ch{}_x.dat", "x.{:02d}.dat")),
        *map(npy, (np.array, np.transpose, lambda x: np.ascontiguousarray(x.T, ">c16"))),
    ],
)
def test_every_form_gives_the_same_capacity(tmp_path, samples, clean, save):
    path, reading = save(tmp_path, samples)
    assert capacity(path, reading) == clean
    assert np.allclose(
        open_recording(path, reading or ReadOptions()).read(0, 35_000), samples, atol=1e-4
    )


@pytest.mark.parametrize("detached", [False, True])
def test_gaps_come_from_rx_time(tmp_path, samples, detached):
    gapped = np.delete(samples, np.s_[9000:9500], axis=1)
    through_gnuradio(
        meta_sink(tmp_path / "x.dat", detached), gapped, ((0, 5.25), (9000, 5.25 + 9500 / 8e6))
    )
    assert open_recording(tmp_path / "x.dat", ReadOptions()).gaps_samples() == [500]
    assert capacity(tmp_path / "x.dat")[1] == 4


@pytest.mark.parametrize(
    "save, name",
    [(by_data_file, "x.sigmf-data"), (inline_headers, "x.dat"), (file_sink, "x.cfile")],
)
def test_a_file_cut_short_gives_its_whole_periods_and_a_warning(tmp_path, samples, save, name):
    path, reading = save(tmp_path, samples)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:600_003])
    assert open_recording(path, reading or ReadOptions()).warnings[0].code == "truncated"
    assert capacity(path, reading)[1] == 2


def test_a_cut_between_samples_is_found_by_the_checksum(tmp_path, samples):
    meta = write_sigmf(tmp_path / "x", [samples])
    sigmf.fromfile(meta).tofile(tmp_path / "y")
    data = (tmp_path / "x.sigmf-data").read_bytes()
    for size, count in ((len(data), 0), (640_000, 1)):
        (tmp_path / "y.sigmf-data").write_bytes(data[:size])
        assert len(open_recording(tmp_path / "y", ReadOptions()).warnings) == count


@pytest.mark.parametrize(
    "datatype, reading, hint",
    [
        ("ci16_le", RAW, "--datatype ci16_le"),
        ("cf32_le", ReadOptions("ci16_le", 4, 8e6), "--datatype cf32_le"),
        ("cu8", ReadOptions("ci8", 4, 8e6), "--datatype cu8"),
        ("cf32_le", ReadOptions("cf32_le", 2, 8e6), "--channels 4"),
        ("cf32_le", ReadOptions("cf32_le", 4, 10e6), "--sample-rate 8M"),
        ("cf32_le", ReadOptions("cf32_le", 4), "add --sample-rate"),
        ("cf32_le", ReadOptions(), "--datatype and --channels and --sample-rate"),
    ],
)
def test_a_wrong_reading_gets_a_hint(tmp_path, samples, datatype, reading, hint):
    (tmp_path / "x.dat").write_bytes(encoded(samples, datatype))
    with pytest.raises(SounderError, match=hint):
        capacity(tmp_path / "x.dat", reading)


@pytest.mark.parametrize("offset_hz, quiet_periods", [(20e3, 0), (0, 5)])
def test_a_right_reading_gets_no_hint(tmp_path, rng, offset_hz, quiet_periods):
    heard = iq.receive(rng, iq.waveform(), iq.some_paths(rng), 12 * 8192, offset_hz=offset_hz)
    quiet = 1e-3 * iq.gaussian(rng, 4, quiet_periods * 8192)
    assert capacity(write_sigmf(tmp_path / "x", [np.hstack([quiet, heard])]))[1] >= 11


def test_a_missing_channel_file_is_named(tmp_path, samples):
    uhd_files("x_ch{}.dat")(tmp_path, samples)
    (tmp_path / "x_ch2.dat").unlink()
    with pytest.raises(SounderError, match=r"x_ch2\.dat is missing"):
        capacity(tmp_path / "x_ch0.dat", RATE)


def test_swapped_i_and_q_gets_a_hint_when_the_clocks_give_it_away(rng):
    swapped = (
        1j
        * iq.receive(rng, iq.waveform(), iq.some_paths(rng), 50_000, ppm=2, offset_hz=4270).conj()
    )
    assert "--swap-iq" in iq.correlate(iq.waveform(), [(0, swapped)])[2].warnings[0].text


def outside(name):
    return open_recording(outside_data(f"formats/{name}"), ReadOptions())


def test_other_programs_files_read_with_their_known_values():
    logo = outside("sigmf_logo/sigmf_logo.sigmf-meta")
    assert (logo.samples.count, logo.sample_rate_hz) == (288_000, 48_000)
    assert list(logo.read(100_000, 1)[:, 0] * 32768) == [8819, -2067]
    ramp = outside("sigmf_rs/sample.sigmf-meta")
    assert (
        list(ramp.read(0, ramp.samples.count)[0]) == list(range(16)) and ramp.sample_rate_hz is None
    )
    assert outside("fsdr_blocks/test1.sigmf-meta").samples.count == 2048
    engine = outside("iqengine/0x0.sigmf-meta")
    assert list(engine.read(0, 2)[0]) == [1000, 999 + 12j]
    assert [(stretch.start, count) for stretch, count in engine.spans()] == [
        (0, 100),
        (100, 600),
        (700, 1000),
    ]
    usrp = outside("gnuradio_meta/overflow.dat")
    assert (usrp.sample_rate_hz, usrp.carrier_hz, usrp.gaps_samples()) == (20e6, 2440e6, [79_808])
    assert [count for _, count in usrp.spans()] == [76_081, 26_319]
