"""One module for each command, with `add_arguments(parser)` and `run(args)`."""

#: The summaries stand here so that `sounder --help` imports no command.
COMMANDS = {
    "demo": "run a campaign in simulated loopback",
    "replay": "correlate recorded IQ into a campaign",
    "waveform": "write one transmit period as SigMF",
    "analyze": "fit the models and print capacities",
    "summary": "path loss and large-scale statistics of a campaign",
    "paths": "resolve each location's propagation paths",
    "sweep": "model errors over antennas, taps and SNR",
    "azimuth": "double-directional azimuth spectra",
    "study": "redo the paper's study on simulated channels",
    "report": "write a self-contained HTML report",
    "export": "write tensors for other programs",
    "edit": "rename, annotate, discard or restore locations",
    "synth": "draw an ensemble from a fitted model",
    "doctor": "check the installation, disk and radio",
    "tx": "transmit the sounding signal",
    "rx": "measure locations with a radio",
    "calibrate": "measure the radios back to back",
    "rehearse": "run tx and rx on virtual radios",
    "profiles": "list the hardware profiles",
    "flowgraphs": "copy out the GNU Radio Companion files",
    "daemon": "run the analysis daemon and its live page",
    "monitor": "show a daemon's live readout in the terminal",
    "recover": "finish what a crash left undone",
    "keys": "make CURVE keys for a daemon on another host",
}
