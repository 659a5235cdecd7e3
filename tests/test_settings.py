import codecs
import re
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr_app.config.loading import load_config, read_chips
from sdr_app.config.schema import Config
from sdr_app.errors import SounderError
from sdr_app.storage.campaign.plan_file import read_plan
from sdr_app.units import parse_hz, parse_seconds
from tests.support.cli import ROOT

TOML = "# café, 250 µs\n[waveform]\nsample_rate_hz = 10 MS/s\n[analysis]\ntaps = 7\n"


@pytest.mark.parametrize(
    "text", ["8e6", "8M", "8 MS/s", "8MHz", "8000k", " 8 Msps", "8_000_000", "0.008G"]
)
def test_rates(text):
    assert parse_hz(text) == 8e6


@given(st.text("0123456789.eE+-_ mMkSsnu/,", max_size=8))
def test_quantities_are_numbers_or_clean_errors(text):
    for parse in (parse_hz, parse_seconds):
        with suppress(SounderError):
            assert abs(parse(text)) < float("inf") and "," not in text


@pytest.mark.parametrize(
    "data",
    [
        TOML.encode(),
        codecs.BOM_UTF8 + TOML.replace("\n", "\r\n").encode(),
        TOML.encode("utf-16"),
        TOML.encode("utf-16-le"),
        TOML.encode("cp1252"),
    ],
)
def test_configuration_as_windows_saves_it(tmp_path, data):
    (tmp_path / "a.toml").write_bytes(data)
    config = load_config(tmp_path / "a.toml")
    assert (config.waveform.sample_rate_hz, config.analysis.taps) == (10e6, 7)


@pytest.mark.parametrize(
    "text, message",
    [
        (
            "[waveform]\nsampel_rate_hz = 1",
            "'waveform.sampel_rate_hz'. Did you mean 'sample_rate_hz'",
        ),
        ("[anaylsis]", "Did you mean 'analysis'"),
        ("taps = 4", r"belongs under \[analysis\]"),
        ("[analysis]\nrealizations = 1e9", "less than or equal to 1000000"),
        ("[analysis]\nsnr_db = 20,5", "decimal point"),
        ("[waveform]\ncarrier_hz = 'fast'", "8e6, 8M or 8 MS/s"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(SounderError, match=message):
        load_config(tmp_path / "a.toml")


def test_the_documented_configuration_is_the_default_one(tmp_path):
    (tmp_path / "a.toml").write_text(
        re.search(r"```toml\n(.*?)```", (ROOT / "docs/configuration.md").read_text(), re.S)[1]
    )
    assert load_config(tmp_path / "a.toml").model_dump() == Config().model_dump()


@pytest.mark.parametrize(
    "text",
    [
        "0110\n1000\n",
        "1,-1,-1,1\n-1, 1, 1, 1",
        "0;1\r\n1;0\r\n1;0\r\n0;0",
        "1.0e+00 -1.0e+00 -1 +1\n-1 1 1 1",
    ],
)
def test_chips_as_rows_or_columns(tmp_path, text):
    (tmp_path / "chips.txt").write_text(text)
    assert read_chips(tmp_path / "chips.txt") == ["0110", "1000"]


@pytest.mark.parametrize(
    "data",
    [
        'name,note,latitude,longitude\n007,"by the café, north",43.25,-79.5\n=lot,,,\n'.encode(),
        "Day 1;;;\r\n\r\nName;Note;Lat;Lon\r\n"
        "007;by the café, north;43,25;-79,5\r\n;;;\r\n=lot;;;\r\n".encode("utf-8-sig"),
        "Lon\tLat\tLocation\tNotes\n-79.5\t43.25\t007\tby the café, north\n\t\t=lot\n".encode(
            "utf-16"
        ),
    ],
)
def test_plans_from_spreadsheets(tmp_path, data):
    (tmp_path / "plan.csv").write_bytes(data)
    first, second = read_plan(tmp_path / "plan.csv")
    assert (first.name, first.note, second.name, second.position) == (
        "007",
        "by the café, north",
        "=lot",
        None,
    )
    assert (first.position.latitude_deg, first.position.longitude_deg) == (43.25, -79.5)


@pytest.mark.parametrize(
    "data, message",
    [
        (b"name,latitdue\na,1", "Did you mean 'latitude'"),
        (b"name\na\na", "line 3: 'a' is listed twice"),
        (b"name,lat,lon\na,95,0", "line 2"),
        (b"name\ncaf\xe9", "--encoding"),
        (b"name;lat;lon;alt\na;43,2;7,1;1.092", "ambiguous"),
    ],
)
def test_bad_plans_are_named(tmp_path, data, message):
    (tmp_path / "plan.csv").write_bytes(data)
    with pytest.raises(SounderError, match=message):
        read_plan(tmp_path / "plan.csv")
