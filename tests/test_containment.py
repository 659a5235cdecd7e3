"""The tests themselves must leave nothing behind, however they end."""

import os
import resource
import sys
from pathlib import Path

from sdr_app.storage.files import cache_folder
from tests.support import cli

_STARTS_A_CHILD = """
import os, pathlib, sys
from tests.support import cli
child = cli.Running(pathlib.Path(os.devnull), ["sleep", "100"])
cli.wait_for(lambda: "sleep" in open(f"/proc/{child.process.pid}/comm").read(), "it start")
print(child.process.pid, "started", flush=True)
sys.stdin.read()
"""


def has_ended(pid):
    try:
        return ") Z " in Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return True


def test_what_a_killed_test_started_ends_with_it(tmp_path, monkeypatch):
    monkeypatch.chdir(cli.ROOT)
    monkeypatch.setattr(cli, "PATIENCE_S", 60)
    with cli.Running(tmp_path / "log", [sys.executable, "-c", _STARTS_A_CHILD]) as test:
        test.wait_for("started")
        child = int(test.output.split()[0])
        assert not has_ended(child)
        test.process.kill()
        cli.wait_for(lambda: has_ended(child), "the child end")


def test_files_time_and_the_cache_are_bounded(pytestconfig):
    assert 0 < resource.getrlimit(resource.RLIMIT_FSIZE)[0] <= 2 << 30
    assert float(pytestconfig.getini("timeout")) > 0
    assert cli.ROOT in cache_folder().parents and "XDG_CACHE_HOME" in os.environ
