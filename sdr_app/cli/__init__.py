"""The `sounder` command: parse, call, print."""
