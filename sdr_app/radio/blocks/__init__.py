"""The GNU Radio blocks that the flowgraphs are made of."""
