"""Judging each period from what the fit leaves unexplained."""
