"""Whole jobs, assembled from the other packages. The command line only calls these."""
