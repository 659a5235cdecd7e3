"""Where each fault of a radio begins to be corrected or named, and why there."""

#: An error of this share of a tensor's energy adds 2 % to the capacity of a 4 x 4 line of sight
#: at 20 dB, which is the most sensitive case. One dB is kept in hand for the estimate's own error.
CAPACITY_MOVING_ERROR_DB = -36.0

#: How often chance alone may pass one statistical test.
FALSE_ALARM_RATE = 1e-4

#: A smaller image is below the tensors' noise at any SNR that a radio reaches.
SMALLEST_IMAGE_DB = -50.0
#: A larger image is no imbalance: I or Q is missing, and cannot be restored.
LARGEST_IMAGE_DB = -6.0

#: The smallest gain step of the radios that we know is 0.5 dB.
SMALLEST_GAIN_STEP_DB = 0.4
#: In a fading channel only the noise shows a step, and noise floors also wander a little.
SMALLEST_NOISE_STEP_DB = 1.0
#: Chains whose gains scatter by this much (RMS) can move a rich channel's capacity by 2 %.
CAPACITY_MOVING_GAIN_SPREAD_DB = 1.0

#: Turning an array five wavelengths long by 1 rad/s puts its ends 5 Hz apart.
SMALLEST_CHAIN_OFFSET_HZ = 12.0
#: How far one board's reference may be from the others': the worst of common TCXOs.
LARGEST_BOARD_ERROR_PPM = 12.0
#: Chains further apart in frequency than this speed's Doppler shift are not merely moving.
FASTEST_MOTION_M_PER_S = 70.0

#: Two streams that differ by less than this share of their noise do not have their own.
COPY_NOISE_SHARE = 0.05

#: Rounding is named once it makes this share of the noise, and leaves less than this SNR.
QUANTISATION_NOISE_SHARE = 0.4
QUANTISATION_SNR_DB = 30.0
#: Below this SNR the rounding error repeats with the signal, and lands in the taps as an image.
CAPACITY_MOVING_QUANTISATION_SNR_DB = 20.0

#: Weaker distortion changes the taps by less than the noise does at 30 dB SNR.
SMALLEST_DISTORTION_DB = -42.0
#: Stronger distortion can move the capacity by 2 %. In a receiver it takes less, because it also
#: changes that chain's gain, and makes its noise look like that of an IQ imbalance.
CAPACITY_MOVING_TX_DISTORTION_DB = -24.0
CAPACITY_MOVING_RX_DISTORTION_DB = -34.0
#: With one antenna at either end there is no rank for an error to add.
CAPACITY_MOVING_RANK_ONE_DISTORTION_DB = -15.0

#: Less skew is within an array's own size (three metres), or within what fading can mimic.
SMALLEST_SKEW_S = 10e-9
SMALLEST_SKEW_CHIPS = 0.15

#: The loss at half the chip rate from the carrier, in the receiver alone. If the transmitter
#: loses as much, the first figure puts an error of -30 dB in the taps, and the second can move
#: the capacity by 2 %.
SMALLEST_DROOP_DB = 0.6
CAPACITY_MOVING_DROOP_DB = 1.2
