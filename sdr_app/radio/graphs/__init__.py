"""Whole flowgraphs: loopback, replay, and those around a radio."""
