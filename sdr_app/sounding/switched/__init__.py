"""Switched arrays: one tensor from each scan of the ports."""
