"""The shipped hardware profiles."""
