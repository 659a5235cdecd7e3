"""`sounder edit`, and the tables and tracks that it reads."""

import shutil
from datetime import datetime, timezone

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr_app.errors import SounderError
from sdr_app.records.header import Ending
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.campaign.place_text import number_of, position_of
from sdr_app.storage.campaign.plan_file import read_plan
from sdr_app.workflows.inputs import find_entries
from tests.support import runs
from tests.support.campaigns import counting, digests, good_periods, run, silent_periods

NOON_S = datetime(2025, 6, 30, 12, tzinfo=timezone.utc).timestamp()


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """The gate twice, the second time with the transmitter off; and the shed, for 4 s from noon."""
    folder, rng = tmp_path_factory.mktemp("day"), np.random.default_rng(1)
    store = runs.Store(folder)
    gate = store.add(good_periods(rng), "gate", note="windy")
    store.add(silent_periods(rng), "gate", replaces=gate.header.run_id)
    periods = good_periods(rng, 80, times_s=np.arange(80) * 0.05)
    store.add(periods, "shed", Ending(start_utc_s=NOON_S))
    return folder


@pytest.fixture
def day(measured, tmp_path):
    return shutil.copytree(measured, tmp_path / "day")


def test_every_edit_shows_in_results_changes_no_file_and_is_undone(day, capsys):
    files, before = digests(day / "locations"), [each.result() for each in find_entries([day])]
    run("edit", day, "gate", "--name", "north gate", "--note", "", "--distance", "1.2km", "--nlos")
    run("edit", day, "north gate", "--position", "-33.9,151.2")
    run("edit", day, "--tx-position", "-33.8", "151.1", "25")
    run("edit", day, "shed", "--discard")
    for settings in ({}, {"analysis": {"snr_db": 10}}):
        (result,) = (each.result() for each in find_entries([day], settings))
        assert (result["name"], result["note"], result["los"]) == ("north gate", "", False)
        assert (result["distance_m"], result["position"]["latitude_deg"]) == (1200, -33.9)
        assert result["tx_position"]["altitude_m"] == 25
    run("edit", day, "shed", "--restore")
    assert list(counting(day)) == ["north gate", "shed"]
    capsys.readouterr()
    run("edit", day, "--history")
    assert len(capsys.readouterr().out.splitlines()) == 5
    for _ in range(5):
        run("edit", day, "--undo")
    assert [each.result() for each in find_entries([day])] == before
    assert digests(day / "locations") == files


def test_a_worse_take_counts_only_when_asked_for(day, capsys):
    assert counting(day)["gate"].take.number == 1
    run("edit", day, "gate")
    first, second = capsys.readouterr().out.splitlines()[1:]
    assert "current  good" in first and "worse    redo" in second
    run("edit", day, "gate", "--take", 2, "--prefer")
    assert counting(day)["gate"].take.number == 2
    run("edit", day, "gate", "--take", 2, "--discard")
    assert counting(day)["gate"].take.number == 1
    run("edit", day, "gate", "--discard")
    assert list(counting(day)) == ["shed"]


@pytest.mark.parametrize(
    "text",
    [
        'name,new_name,note,comment,distance_m,los,discard\ngate,shed,"a, b",c,1234.5,no,\n'
        "shed,gate,,,none,yes,yes\n",
        "Day 1;;\r\nName;New name;Note;Comment;Distance (m);LOS;Discard\r\n"
        "gate;shed;a, b;c;1.234,5;FALSCH;\r\n;;\r\nshed;gate;;;;WAHR;x\r\n",
    ],
)
def test_a_table_of_edits_may_even_swap_names(day, text):
    (day / "edits.csv").write_text(text, encoding="utf-8-sig")
    run("edit", day, "--csv", day / "edits.csv")
    header = counting(day)["shed"].header
    assert (header.note, header.distance_m, header.los) == ("a, b; c", 1234.5, False)
    assert list(counting(day)) == ["shed"]


@pytest.mark.parametrize(
    "arguments, table, message",
    [
        (("gat", "--los"), "", "Did you mean 'gate'"),
        (("gate", "--name", "shed"), "", "two locations would be named 'shed'"),
        (("gate", "--take", 3, "--discard"), "", "takes 1 to 2"),
        (("--discard",), "", "name the location"),
        (("gate", "--undo"), "", "by themselves"),
        (("--undo",), "", "no edit to undo"),
        (("gate", "--position", "43,2,7,1"), "", "not a position"),
        (("gate", "--distance", "0"), "", "above zero"),
        ((), "name,note\ngate,fine\nbarn,x", "line 3: there is no location 'barn'"),
        ((), "name;distance\ngate;1.234", "line 2: the distance 1.234 is ambiguous"),
        ((), "name,distance_km\ngate,2", "unknown column"),
        ((), "name,nlos\ngate,yes", "unknown column"),
        ((), "name,los\ngate,partly", "yes or no"),
        ((), "name,lat\ngate,43", "both latitude and longitude"),
        ((), "name,los\ngate,yes\ngate,no", "twice"),
        ((), "name,dist,distance_m\ngate,1,2", "mean the same, and differ"),
    ],
)
def test_a_mistake_changes_nothing(day, arguments, table, message):
    (day / "edits.csv").write_text(table)
    with pytest.raises(SounderError, match=message):
        run("edit", day, *arguments, *(("--csv", day / "edits.csv") if table else ()))
    assert not Campaign(day).edits.exists()


def test_a_plan_takes_distance_sight_and_two_columns_of_notes(tmp_path):
    table = "name,note,comment,distance_m,los\na,b,c,120,NLOS\nd,,e,,\n"
    (tmp_path / "plan.csv").write_text(f"```csv\n{table}```\n")
    first, second = read_plan(tmp_path / "plan.csv")
    assert (first.note, first.distance_m, first.los) == ("b; c", 120, False)
    assert (second.note, second.distance_m, second.los) == ("e", None, None)


@given(st.integers(-(10**9), 10**9), st.sampled_from(["", ",", ".", " ", "'"]))
def test_numbers_as_any_country_writes_them(hundredths, thousands):
    mark = "," if thousands in (".", " ") else "."
    text = f"{hundredths / 100:,.2f}".translate({ord(","): thousands, ord("."): mark})
    assert number_of(text, "it", decimal_mark="") == hundredths / 100


@pytest.mark.parametrize(
    "text", ["43.25 -79.5", "43.25,-79.5", "43,25 -79,5", "43.25, -79.5", "43.25° N, 79.5° W"]
)
def test_positions_as_people_type_them(text):
    position = position_of(text)
    assert (position.latitude_deg, position.longitude_deg) == (43.25, -79.5)


def fixes(line):
    """Due east at 10 m/s, from 5 s before noon."""
    return "".join(
        line(second, runs.east(10 * second).longitude_deg + 1) for second in range(-5, 20)
    )


def clock(second, hours=0):
    return f"{datetime.fromtimestamp(NOON_S + second + 3600 * hours, timezone.utc):%FT%T}"


TRACKS = {
    "phone.gpx": '<gpx xmlns="http://www.topografix.com/GPX/1/1">'
    + '<wpt lat="5" lon="5"/><trk><trkseg>'
    + fixes(lambda s, lon: f'<trkpt lat="0" lon="{lon}"><time>{clock(s)}Z</time></trkpt>')
    + "</trkseg></trk></gpx>",
    "zoned.csv": "lon,speed,lat,time\n" + fixes(lambda s, lon: f"{lon},9,0,{clock(s, 2)}+02:00\n"),
    "unix.csv": "timestamp,lat,lon\n" + fixes(lambda s, lon: f"{(NOON_S + s) * 1e3:.0f},0,{lon}\n"),
    "seconds.csv": "time_s;lat;lon\n" + fixes(lambda s, lon: f"{s};0;{lon}\n".replace(".", ",")),
    "local.csv": "date,time,lat,lon\n"
    + fixes(lambda s, lon: f"{clock(s, -5).replace('T', ',')},0,{lon}\n"),
}


@pytest.mark.parametrize("name", TRACKS)
def test_a_track_taken_afterwards_gives_segments_their_distance(day, name):
    (day / name).write_text(TRACKS[name])
    zone = ("--time-zone", "-05:00") if name == "local.csv" else ()
    run("edit", day, "shed", "--track", day / name, *zone, "--tx-position", "0,1")
    (entry,) = find_entries([day], {"analysis": {"segment": "10m"}}, only="shed")
    distances_m = [segment["distance_m"] for segment in entry.result()["segments"]]
    assert distances_m == pytest.approx([5, 15, 25, 35], abs=0.6)


@pytest.mark.parametrize(
    "name, zone, message",
    [("local.csv", (), "names no time zone"), ("local.csv", ("--time-zone", "UTC"), "runs from")],
)
def test_a_track_of_another_time_is_refused(day, name, zone, message):
    (day / name).write_text(TRACKS[name])
    with pytest.raises(SounderError, match=message):
        run("edit", day, "--track", day / name, *zone)
