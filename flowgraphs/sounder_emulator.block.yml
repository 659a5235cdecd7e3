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
    make: grc_blocks.emulator(${config}, ${channels}, ${scene}, ${snr_db})

documentation: |-
    A simulated fading channel with noise and rx_time tags. Its input must repeat every code period.

file_format: 1
