"""Every level at which the receiver changes its mind about a period, and why it lies there.

Shares are ratios of powers. The radio faults have their own rows, in `fault_thresholds`.
"""

#: How often noise alone may pass for the code, in one period at one carrier offset.
FALSE_ALARM_RATE = 1e-6
#: Real noise is not quite white, so a whole window must hold this much more than noise would.
LEAST_WINDOW_OVER_NOISE = 1.5
#: Below this SNR a period that a burst only partly fills can leave an ordinary residual.
PARTIAL_PERIOD_SNR_DB = 13.0

#: Unexplained power below this share of the signal keeps a tensor's error under -37 dB.
MATERIAL_SHARE = 3e-3
#: Noise this much above its usual level is interference.
INTERFERENCE_RISE_DB = 6.0
#: Steady noise that lasts this long is the place's own. Its periods are kept, with their error.
STEADY_NOISE_S = 0.05
#: With fewer of its values at the rail, a period's distortion is below its noise.
CLIPPED_SHARE = 0.005
#: No antenna of a working array fades this far below its neighbours across a whole band.
DEAD_ANTENNA_DB = -40.0

#: A channel that changes within a period by more than this share of the noise costs a constant
#: fit 0.6 dB, which is about what fitting the change costs.
MOTION_OVER_NOISE = 0.15

#: A raised cosine's own skirts ripple at -46 dB; anything above that is a path.
FIRST_ARRIVAL_DB = -42.0
#: A weaker echo outside the window does not disturb the taps inside it.
HARMLESS_ECHO_DB = -40.0
#: One period's peak between two taps reads up to 3 dB low, so the window grows that much sooner.
ECHO_MARGIN_DB = 3.0
#: An echo or a tone is part of the scene once it has lasted this many periods.
LASTING_PERIODS = 4

#: A weaker spectral line raises a tensor's error by less than 1 dB, however clean the signal.
SMALLEST_LINE_DB = -33.0
#: A line that holds this share of all the power hinders the search for the code.
HINDERING_LINE_SHARE = 0.03

#: Two cheap crystals can be this far apart.
WIDEST_CLOCK_ERROR_PPM = 110.0
#: Less drift cannot be told from Doppler shift, and does no harm.
NEGLIGIBLE_DRIFT_PPM = 0.02
#: Clocks on a common reference cannot be this far apart, and no road vehicle is this fast.
LOCKED_OFFSET_PPM = 0.25
#: Radios stamp samples on the far side of their filters, which can make a delay look negative.
EARLIEST_ARRIVAL_S = -3e-6
#: Cables cannot put receive chains this far apart: it would take 400 m of them.
IMPOSSIBLE_SKEW_S = 2e-6

#: Once locked, the receiver fits one period closely this often, to catch faults that set in.
AUDIT_INTERVAL_S = 1.0
#: Radios' buffers hold at most this many samples of an earlier capture.
LONGEST_STALE_SAMPLES = 1 << 18
