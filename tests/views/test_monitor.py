from sdr_app.daemon.wire import Status
from sdr_app.views.monitor import _Screen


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
