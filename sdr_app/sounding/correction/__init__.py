"""What the radios did to the signal, and undoing it."""
