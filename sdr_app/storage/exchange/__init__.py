"""Channels from and for other programs."""
