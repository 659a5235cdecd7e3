"""The correlator's output on seeded IQ, reduced to a few numbers that a refactor must not move.

These values are not truth; the other tests hold that. After a change that is meant to alter the
output, write them again with `python -m tests.support.pinned`.
"""

import json
from pathlib import Path

import numpy as np

from tests.support import faults, iq

PATH = Path(__file__).parents[1] / "fixtures" / "pinned-correlator.json"
CASES = ("still", "drifting", "fading", "lost", "chain", "burst", "zeros", "echo")


def output_of(case):
    """Every period's reason, and each accepted tensor's product with one fixed random tensor."""
    rng = np.random.default_rng(CASES.index(case))
    sent = iq.waveform()
    paths = iq.fading_paths(rng, 30) if case == "fading" else iq.some_paths(rng)
    clocks = {"ppm": 3, "offset_hz": 6405} if case == "drifting" else {"offset_hz": 3.0}
    stretches = iq.snapshots(rng, sent, paths, count=2, periods=5, **clocks)
    if case in faults.KINDS:
        start = stretches[1][0]
        stretches[1] = (start, faults.damaged(rng, case, sent, paths, start, 5))
    rows, taps, _ = iq.correlate(sent, stretches)
    products = taps[rows["reason"] == 0].reshape(-1, taps[0].size) @ iq.gaussian(rng, taps[0].size)
    return {
        "reasons": rows["reason"].tolist(),
        "products": np.round(products.view(float), 5).tolist(),
    }


if __name__ == "__main__":
    lines = [f'"{case}": {json.dumps(output_of(case))}' for case in CASES]
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
