"""The daemon's side: taking messages, storing locations, and the live numbers."""
