"""What is sent: one file for each family of waveforms."""
