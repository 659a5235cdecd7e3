id: sounder_transmitter
label: Sounder Transmitter
category: '[MIMO Sounder]'
flags: [python]

parameters:
-   id: config
    label: Configuration file
    dtype: string
    default: ''
-   id: profile
    label: Hardware profile
    dtype: string
    default: loopback
-   id: channels
    label: Channels
    dtype: int
    default: '4'

outputs:
-   domain: stream
    dtype: complex
    multiplicity: ${ channels }

asserts:
- ${ channels > 0 }

templates:
    imports: from sdr_app.radio import grc_blocks
    make: grc_blocks.transmitter(${config}, ${profile}, ${channels})

documentation: |-
    Repeats the pulse-shaped codes, one output per antenna. A waveform whose peaks exceed full scale
    is refused.

file_format: 1
