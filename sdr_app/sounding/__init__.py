"""From samples to H-tensors: arrays in, arrays out. No radios, sockets or files."""
