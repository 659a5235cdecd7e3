"""Flowgraphs import the Companion blocks from here. They live in `sdr_app.grc`."""

from sdr_app.grc.blocks import LocationSink, RadioBlock, capacity, correlator, emulator, transmitter

__all__ = ["LocationSink", "RadioBlock", "capacity", "correlator", "emulator", "transmitter"]
