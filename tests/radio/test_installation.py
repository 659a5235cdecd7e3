"""NumPy is the user's choice, and a wrong one for GNU Radio is explained."""

import os
import subprocess
import sys
from importlib import metadata

from sdr_app.text_files import read_toml
from tests.support import cli


def test_installing_sets_no_upper_limit_on_numpy():
    wanted = read_toml(cli.ROOT / "pyproject.toml")["project"]["dependencies"]
    assert [each for each in wanted if each.startswith("numpy")] == ["numpy>=1.23"]


def test_another_major_version_of_numpy_is_named_with_its_cure(tmp_path):
    record = tmp_path / "numpy-9.1.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Name: numpy\nVersion: 9.1\n")
    cure = subprocess.run(
        [sys.executable, "-c", "import sdr_app.radio.installation as i; print(i.import_cure())"],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    ).stdout
    major = int(metadata.version("numpy").split(".")[0])
    assert "NumPy 9.1" in cure and f'pip install "numpy>={major},<{major + 1}"' in cure
