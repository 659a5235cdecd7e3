"""Channels whose truth is known."""
