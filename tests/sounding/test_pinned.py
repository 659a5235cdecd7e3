import json

import pytest

from tests.support import pinned


@pytest.mark.parametrize("case", pinned.CASES)
def test_output_on_seeded_iq_has_not_moved(case):
    now, before = pinned.output_of(case), json.loads(pinned.PATH.read_text())[case]
    assert now["reasons"] == before["reasons"]
    # Noise moves a product by 4e-3. Rounding differs between CPUs and FFT plans.
    assert now["products"] == pytest.approx(before["products"], abs=2e-4)
