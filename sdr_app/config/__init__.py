"""The configuration: its schema, its validation, and loading it from a file."""
