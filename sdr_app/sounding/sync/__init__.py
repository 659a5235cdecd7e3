"""Finding the signal in time and frequency, and following it."""
