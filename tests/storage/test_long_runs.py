"""A run whose periods stay on disk gives what it would give in memory."""

import io
import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr_app.records import columns, period_table
from sdr_app.records.header import Ending
from sdr_app.records.period_table import PeriodTable
from sdr_app.records.periods import Reason
from sdr_app.storage.campaign.location_file import channel_of
from tests.support import runs


@given(st.lists(st.integers(0, 3), min_size=1, max_size=30), st.integers(0, 30), st.integers(0, 30))
def test_columns_on_disk_agree_with_numpy(values, start, stop):
    array, part = np.array(values), slice(start, stop)
    with pytest.MonkeyPatch.context() as patch:
        for module in (columns, period_table):
            patch.setattr(module, "BLOCK_ROWS", 4)
        table = columns.remembering(PeriodTable(len(array), lambda a, b: array[a:b]))
        mask = columns.mapped(lambda each: each > 1, table)
        assert np.array_equal(table[part], array[part])
        assert np.array_equal(columns.selected(table, mask)[part], array[array > 1][part])
        assert np.array_equal(columns.where(mask), np.flatnonzero(array > 1))
        assert np.array_equal(columns.paired(np.subtract, table)[part], -np.diff(array)[part])
        assert (columns.total(table), columns.span(table)) == (array.sum(), np.ptp(array))


def nearly(value):
    if isinstance(value, dict):
        return {key: nearly(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(nearly, value))
    return pytest.approx(value, rel=1e-6) if isinstance(value, float) else value


@pytest.mark.parametrize("segment", [None, "100 m"])
def test_the_daemon_stores_what_an_analysis_in_memory_gives(tmp_path, rng, segment):
    """It has a gap, a window that moves away from its path, and a track that ends early."""
    count = 2 * period_table.BLOCK_ROWS + 1000
    tensors = runs.rayleigh(rng, count, [1, 0.1], links=(1, 1), taps=8)
    tensors[..., 2] += 3
    moved = np.arange(count) >= 25_000
    tensors[moved] = np.roll(tensors[moved], 2, axis=3)
    periods = runs.batch(rng, tensors, first_delay_s=-2 * runs.TAP_S * (1 + moved))
    periods.rows["reason"][15_000:18_000] = Reason.CLIPPED
    ending = Ending(track=runs.track_east([0, 25], [0, 500]))
    settings = {"segment": segment} if segment else {}
    stored = runs.Store(tmp_path, **settings).add(periods, "run", ending).result
    expected = runs.analysed(periods, ending, **settings).result
    assert stored["tensors"] == count - 3000 and len(stored["segments"]) > 4
    for key in ("capacity", "statistics", "segments", "route", "warnings"):
        assert stored[key] == nearly(expected[key])


def test_a_channel_that_stays_on_disk_holds_nothing_for_each_period(rng):
    block = runs.batch(rng, runs.rayleigh(rng, period_table.BLOCK_ROWS, [1], (1, 1), 4))
    count = 1_000_000
    rows = PeriodTable(count, lambda start, stop: block.rows[: stop - start])
    with h5py.File(io.BytesIO(), "w") as file:
        taps = file.create_dataset("H", (count, 1, 1, 4), np.complex64, chunks=True)
        tracemalloc.start()
        channel = channel_of(runs.header(block), Ending(), rows, taps, stays_on_disk=True)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    # The channel's own columns alone would take 28 MB.
    assert channel.H.shape[0] == len(channel.times_s) == count and peak < 15e6
