"""Naming a file's format from its first bytes, for the message that refuses it."""

import re
from pathlib import Path

NUMPY, MATLAB, ZIP = "a NumPy array", "a MATLAB file", "a ZIP archive"
BINARY = "binary data of no known format, such as raw samples"
_SIGNATURES = {
    b"%PDF": "a PDF document",
    b"\x89PNG": "a PNG picture",
    b"\xff\xd8\xff": "a JPEG picture",
    b"\x1f\x8b": "a gzip archive",
    b"BZh": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"\xd0\xcf\x11\xe0": "an Excel 97 workbook or another Office file",
    b"TDSm": "a LabVIEW TDMS file",
    b"PAR1": "a Parquet table",
    b"ARROW1": "an Arrow table",
    b"CDF": "a classic NetCDF file",
    b"RIFF": "a WAV recording or another RIFF file",
    b"SQLite format": "an SQLite database",
    b"\xd4\xc3\xb2\xa1": "a packet capture",
    b"\x0a\x0d\x0d\x0a": "a packet capture",
    b"MATLAB": MATLAB,
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": NUMPY,
    **{
        bytes([0x80, protocol]): "a Python pickle, which is never loaded"
        for protocol in range(2, 6)
    },
}
_TEXTS = {
    r"(?m)^CITIFILE": "a CITIfile",
    r"(?mi)^\s*#\s*[kmg]?hz\s+[syzgh]\s": "Touchstone text without a suffix such as .s2p",
    r"^version https://git-lfs": "a Git LFS pointer, and not the data that it stands for",
    r"(?i)^\s*<(!doctype )?html": "a web page",
    r"^\s*<\?xml": "an XML document",
    r"^\s*(\{\s*\"|\[\s*[\[{\d-])": "a JSON document",
    r"^# Created by Octave": "an Octave text file",
}


def kind_of(path: Path) -> str | None:
    """What `path` is, such as "a PDF document"; None for text of no known format."""
    with path.open("rb") as file:
        start = file.read(4096)
    if not start:
        return "empty"
    if start.startswith(b"PK\x03\x04"):
        is_workbook = path.suffix.lower() in (".xlsx", ".xlsm", ".ods") or b"xl/" in start
        return "a spreadsheet workbook" if is_workbook else ZIP
    if named := [name for mark, name in _SIGNATURES.items() if start.startswith(mark)]:
        return named[0]
    # UTF-16 text has a zero in every other byte, and text has no other control characters.
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1")
    if not text or re.search(r"[\x01-\x08\x0e-\x19]", text):
        return BINARY
    return next((name for pattern, name in _TEXTS.items() if re.search(pattern, text)), None)
