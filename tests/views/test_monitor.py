from rich.console import Console

from sdr_app.daemon.wire import Status
from sdr_app.views.monitor import _Screen

SNAPSHOT = {
    "name": "lot",
    "run_id": "1",
    "simulated": False,
    "snapshot": 0,
    "capacity": 17.5,
    "level_dbfs": [-20],
    "snr_db": [30],
    "periods": 7,
    "left_out": 0,
    "clipped_samples": 0,
    "verdict": {"good": True, "reasons": []},
}


def drawn(screen):
    console = Console(width=200)
    with console.capture() as captured:
        console.print(screen)
    return captured.get()


def test_a_status_gets_a_line_only_when_that_line_changes():
    screen = _Screen()
    statuses = [
        Status(lock="GPS locked", behind_s=0.1),
        Status(lock="GPS locked", behind_s=0.2),
        Status(lock="GPS locked", lost_samples=5),
    ]
    assert [screen.take("status", status.model_dump()) for status in statuses] == [
        "GPS locked; 0 samples lost",
        None,
        "GPS locked; 5 samples lost",
    ]


def test_a_capacity_that_lags_the_radio_is_marked_stale_until_it_catches_up():
    screen = _Screen()
    screen.take("snapshot", SNAPSHOT)
    assert "STALE" in screen.take("status", Status(lock="GPS locked", behind_s=9).model_dump())
    assert "17.50 bit/s/Hz  (stale:" in drawn(screen)
    assert screen.take("status", Status(lock="GPS locked").model_dump()) == (
        "GPS locked; 0 samples lost"
    )
    assert "stale" not in drawn(screen).lower()


def test_the_lock_of_a_receiver_that_has_gone_is_not_shown_as_current():
    screen = _Screen()
    screen.take("status", Status(lock="GPS locked").model_dump())
    assert "Last seen" not in drawn(screen)
    screen.heard_s["status"] -= 60
    assert "Last seen: GPS locked" in drawn(screen)
