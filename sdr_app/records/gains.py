"""The gains that a result may have."""

#: Keys of `statistics`, from the one that says most about the path to the one that says least:
#: calibrated, free of the receiver's gain setting, and as measured.
GAINS = ("path_gain_db", "antenna_port_gain_db", "relative_gain_db")
