"""Recordings of samples, in every format that is read or written."""
