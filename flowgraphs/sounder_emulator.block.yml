id: sounder_emulator
label: Sounder Channel Emulator
category: '[MIMO Sounder]'
flags: [python, throttle]

parameters:
-   id: config
    label: Configuration file
    dtype: string
    default: ''
-   id: channels
    label: Channels
    dtype: int
    default: '4'
-   id: scene
    label: Demo location number
    dtype: int
    default: '1'
-   id: snr_db
    label: SNR per chip (dB)
    dtype: real
    default: '35'
-   id: snapshots
    label: Snapshots in real time
    dtype: bool
    default: 'False'

inputs:
-   domain: stream
    dtype: complex
    multiplicity: ${ channels }

outputs:
-   domain: stream
    dtype: complex
    multiplicity: ${ channels }

asserts:
- ${ channels > 0 }

templates:
    imports: from sdr_app.radio import grc_blocks
    make: grc_blocks.emulator(${config}, ${channels}, ${scene}, ${snr_db}, ${snapshots})

documentation: |-
    A simulated fading channel with noise and rx_time tags. Its input must repeat every code period.
    It streams without a break, as fast as it can, or gives only the configuration's snapshots, in
    real time.

file_format: 1
