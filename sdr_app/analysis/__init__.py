"""From one location's tensors to fits, capacities and warnings. No radios, sockets or files."""
