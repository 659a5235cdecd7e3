"""Loading the configuration, and the files that it names."""

import re
from pathlib import Path
from typing import Any

from sdr_app.config.schema import Config
from sdr_app.config.shipped import config_file
from sdr_app.config.validation import explicit, merged, validate
from sdr_app.errors import SounderError
from sdr_app.text_files import read_text, read_toml


def load_config(path: Path | None, changes: dict[str, Any] | None = None) -> Config:
    """The file's settings, if there is a file, with `changes` from the command line on top."""
    values: dict[str, Any] = {}
    if path:
        path = config_file(path)
        values = explicit(validate(Config, read_toml(path), str(path)))
        for key in ("chips_file", "reference_file"):
            if name := values.get("waveform", {}).get(key):
                values["waveform"][key] = str(path.parent / name.replace("\\", "/"))
    values = merged(values, changes or {})
    waveform = values.get("waveform", {})
    # The chips go into the configuration itself, so that a campaign needs no other file.
    if name := waveform.pop("chips_file", None):
        waveform["chips"] = read_chips(Path(name))
    if name := waveform.get("reference_file"):
        waveform["reference_file"] = str(Path(name).resolve())
    codes = waveform.get("chips") or waveform.get("polynomials") or waveform.get("roots")
    if codes and waveform.get("family") != "shifted":
        waveform.setdefault("transmitters", len(codes))
    return validate(Config, values, "options")


def read_chips(path: Path) -> list[str]:
    """Each transmitter's chips as 0s and 1s, from a row or column of 0/1 or +1/-1 each."""
    rows = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        line = (
            re.split(r"#(?: |$)", line.lower())[0]
            .replace("\u2212", "-")
            .replace('"', "")
            .strip(" \t,;")
        )
        cells = list(line) if re.fullmatch("[01]{2,}", line) else re.split(r"[\s,;]+", line)
        if not all(re.fullmatch(r"[-+]?[01](\.0*(e[-+]0+)?)?", cell) for cell in cells if line):
            raise SounderError(f"{path}, line {number}: chips must be 0 and 1, or +1 and -1")
        rows += [[int(float(cell)) for cell in cells]] if line else []
    if len({len(row) for row in rows}) != 1:
        raise SounderError(
            f"{path} needs one row or column of chips per transmitter, all one length"
        )
    values = {value for row in rows for value in row}
    if values not in ({0, 1}, {-1, 1}):
        raise SounderError(f"{path} must use either 0 and 1, or +1 and -1, not {sorted(values)}")
    codes = rows if len(rows) < len(rows[0]) else zip(*rows, strict=True)
    one = 1 if 0 in values else -1
    return ["".join("1" if value == one else "0" for value in code) for code in codes]
