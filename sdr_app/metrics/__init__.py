"""Quantities computed from tensors: arrays in, numbers out."""
