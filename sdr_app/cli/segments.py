"""What the analysis commands do about `--segment`."""

from collections.abc import Sequence
from typing import Any

from sdr_app.errors import SounderError
from sdr_app.views.tables import plain
from sdr_app.workflows.inputs import Entry


def segments_asked(entries: Sequence[Entry]) -> bool:
    return bool(entries[0].changes.get("analysis", {}).get("segment"))


def require_segments(entries: Sequence[Entry], results: Sequence[dict[str, Any]]) -> None:
    """End with the reason if segments were asked for, and no location could be cut into any."""
    if not segments_asked(entries) or any(result.get("segments") for result in results):
        return
    for result in results:
        for code, text in zip(result["warning_codes"], result["warnings"], strict=True):
            if code == "not_segmented":
                raise SounderError(f"{plain(result['name'])} is {text}")
