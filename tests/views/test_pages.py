"""The live page and the report, in a real browser."""

import os
import pty
import select
import subprocess
import urllib.error
import urllib.request

import numpy as np
import pytest
import zmq

from sdr_app.daemon import wire
from sdr_app.daemon.addresses import client_socket
from sdr_app.storage.campaign.folder import Campaign
from tests.support import cli, iq
from tests.support.browser import open_page

AWKWARD = "lot <b>7 & co"


@pytest.fixture
def recordings(tmp_path, rng):
    samples = iq.receive(rng, iq.waveform(), iq.some_paths(rng), 4 * 8192)
    clipped = np.clip(samples.view(np.float32), -0.1, 0.1).view(np.complex64)
    return [
        cli.write_sigmf(tmp_path / name, [part])
        for name, part in ((AWKWARD, samples), ("too loud", clipped))
    ]


def test_live_page(tmp_path, recordings):
    out, config = tmp_path / "campaign", tmp_path / "slow.toml"
    config.write_text("[schedule]\nsnapshots = 8\ninterval_s = 0.4\n")
    with open_page() as page:
        with cli.daemon(out, "--port", 0) as (_, endpoints):
            page.goto(endpoints.page)
            page.evaluate(
                "window.seen = new Set(); new MutationObserver(() => "
                "seen.add(capacity.textContent)).observe(capacity, {childList: true})"
            )
            assert (
                f"live page: {endpoints.page}"
                in cli.sounder(
                    "demo",
                    "--locations",
                    1,
                    "--realtime",
                    "--config",
                    config,
                    "--out",
                    out,
                    "--no-report",
                ).stderr
            )
            page.wait_for_selector("#azimuth-structured image")
            assert page.evaluate("seen.size") >= 3
            page.wait_for_selector("#history .point >> nth=7")
            (stored,) = Campaign(out).read()
            cells = page.locator("#locations tbody td").all_inner_texts()
            assert cells[: 2 + len(stored.result["capacity"])] == [
                "01-open-lot",
                "good",
                *(f"{value:.2f}" for value in stored.result["capacity"].values()),
            ]
            assert "Good" in page.inner_text("#verdict") and page.is_visible("#simulated")

            cli.sounder("replay", *recordings, "--out", out, expect=1)
            page.wait_for_selector("#verdict.redo:has-text('clipping')")
            page.wait_for_selector("#locations tr:has-text('too loud'):has-text('Redo')")
            assert page.inner_text("#capacity") == "-"
            page.get_by_role("button", name=AWKWARD).click()
            page.wait_for_selector("#detail-name:has-text('lot')")
            page.wait_for_selector("#stale:has-text('last snapshot')")
            page.reload()
            page.wait_for_selector("#cdf .scatterlayer path")
            assert (
                page.inner_text("#detail-name") == AWKWARD
                and page.locator("main b, section b").count() == 0
            )
            page.set_viewport_size({"width": 390, "height": 800})
            page.wait_for_selector("#cdf svg[width='370']")
            assert page.errors == []
            assert all(url.startswith((endpoints.page, "data:")) for url in page.requests_made)

            with pytest.raises(urllib.error.HTTPError, match="403"):
                urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                    urllib.request.Request(endpoints.page, headers={"Host": "other.invalid"})
                )
        page.wait_for_selector("#stale:has-text('no contact')")
        with cli.daemon(out) as (_, restarted):
            page.wait_for_selector("#stale:has-text('Connected')")
            assert page.locator("#locations tbody tr").count() == 3
            with client_socket(zmq.DEALER, restarted.listen, None) as socket:
                socket.send(wire.encode(wire.Message(None, 0, wire.Status(behind_s=9))))
                page.wait_for_selector("#stale:has-text('9 s behind the radio')")


def test_report(tmp_path, recordings):
    out, report = tmp_path / "campaign", tmp_path / "report.html"
    good, _ = cli.results("replay", *recordings, "--out", out, "--port", 0, expect=1)
    config = tmp_path / "arrays.toml"
    config.write_text("[arrays.rx]\nkind = 'circular'\n")
    cli.sounder(
        "report", out, "--out", report, "--figures", tmp_path / "figures", "--config", config
    )
    for kind, magic in (("pdf", b"%PDF"), ("svg", b"<?xml"), ("png", b"\x89PNG")):
        assert (
            (tmp_path / f"figures/lot %3Cb%3E7 & co-azimuth.{kind}").read_bytes().startswith(magic)
        )
    assert "exists already" in cli.sounder("report", out, "--out", report, expect=1).stderr
    with open_page(390, 800) as page:
        page.goto(report.as_uri())
        assert (
            page.locator("summary .name").all_inner_texts() == [AWKWARD, "too loud"]
            and page.locator("b").count() == 0
        )
        assert (
            f"{good['capacity']['structured']:.2f}" in page.inner_text("tbody")
            and "clipping" in page.content()
        )
        assert (
            page.evaluate("[...document.images].filter((image) => image.naturalWidth).length") == 5
        )
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        assert page.errors == [] and all(
            url.startswith((report.as_uri(), "data:")) for url in page.requests_made
        )
        config.write_text(page.inner_text("pre"))
    assert cli.results("analyze", out, "--config", config)[0]["capacity"] == good["capacity"]


def test_replay_can_stay_up_and_the_monitor_draws_in_a_terminal(tmp_path, recordings):
    out, (master, slave), drawn = tmp_path / "campaign", pty.openpty(), bytearray()

    def shows(text):
        if select.select([master], [], [], 0)[0]:
            drawn.extend(os.read(master, 65536))
        return text.encode() in drawn

    with cli.started(
        tmp_path / "log", "replay", recordings[0], "--out", out, "--realtime", "--stay", "--port", 0
    ) as run:
        run.wait_for("stays up")
        with subprocess.Popen(
            [*cli.SOUNDER, "monitor", out], stdout=slave, env=os.environ | {"TERM": "xterm"}
        ) as monitor:
            try:
                cli.wait_for(lambda: shows("Waiting for the first snapshot"), "the monitor")
                cli.sounder("replay", recordings[0], "--out", out, "--snr-db", 10)
                cli.wait_for(
                    lambda: shows(f"{AWKWARD}-2: 4 tensors") and shows("SNR dB"), "the readout"
                )
            finally:
                monitor.kill()
        run.process.terminate()
        run.finish()
