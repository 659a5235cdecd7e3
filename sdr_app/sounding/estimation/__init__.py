"""Fitting the channel to whole periods of samples."""
