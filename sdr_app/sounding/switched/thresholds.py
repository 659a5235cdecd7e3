"""Every limit by which a scan is judged, each with its reason. Ratios are of powers."""

#: Below this share of the signal, a step inside a dwell leaves its link's error near -40 dB.
MATERIAL_STEP = 3e-3
#: More of a dwell's values than this at the rail distort it by about -40 dB.
CLIPPED_SHARE = 0.005
#: A port this far below the best is dead. The analysis names weaker ones from -20 dB on.
DEAD_PORT = 1e-4
#: Two dwells this close are one link heard twice; motion between neighbours stays below it.
SAME_DWELL = 1e-3
#: Ports must be alike in this many scans in a row, so that one late write names no port.
STUCK_SCANS = 3
#: Ports count as alike if an offset this many deviations from its estimate would make them so.
CLOCK_DEVIATIONS = 4.5
#: A channel whose second spatial mode has this share of the first's power is no plane wave.
RICH_CHANNEL = 0.05
#: A plane wave matches its steering vector this well; one stuck port of eight does not.
PLANE_WAVE_MATCH = 0.998

#: The first path is the earliest within 25 dB of the peak, above the taper's -31 dB sidelobes.
FIRST_ARRIVAL = 10**-2.5
#: Paths are expected in this share of a short period. The rest shows whether they wrap around.
OCCUPIED_SHARE = 0.8
#: Energy in that rest: from the first share on delays are in doubt, and from the second the
#: response is so flat in delay that another waveform must have been sent.
WRAPPED_ENERGY, NOT_THE_WAVEFORM = 2e-3, 0.05

#: A dwell is averaged again if the clocks turned it by more than this, which costs -50 dB.
TURN_IN_DWELL_RAD = 0.01
#: One scan's carrier offset errs about as much as its noise, so this many scans are pooled.
POOLED_SCANS = 16
#: The first tensors wait for this many scans, so that they too get a pooled offset.
HELD_SCANS = 8
#: Clocks on a common reference cannot be this far apart, and no road vehicle is this fast.
LOCKED_OFFSET = 2.5e-7
#: Radios stamp samples on the far side of their filters, which can make a delay look negative.
EARLIEST_S = 3e-6

#: Change within a scan is worth a warning, and then a redo, from these errors in the tensor
VARIATION_WARNING, VARIATION_REDO = 10**-2.5, 10**-1.5
#: or from these shares of the capacity.
INFLATION_WARNING, INFLATION_REDO = 0.02, 0.10
