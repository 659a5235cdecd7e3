id: sounder_radio_source
label: Sounder Radio Source
category: '[MIMO Sounder]'
flags: [python, throttle]

parameters:
-   id: config
    label: Configuration file
    dtype: string
    default: ''
-   id: profile
    label: Hardware profile
    dtype: string
    default: n310
-   id: channels
    label: Channels
    dtype: int
    default: '4'
-   id: address
    label: Address
    dtype: string
    default: ''
-   id: virtual
    label: Virtual air folder
    dtype: string
    default: ''
-   id: gain_db
    label: Gain (dB)
    dtype: real
    default: '0'

outputs:
-   domain: stream
    dtype: complex
    multiplicity: ${ channels }

asserts:
- ${ channels > 0 }

templates:
    imports: from sdr_app.radio import grc_blocks
    make: grc_blocks.RadioBlock("rx", ${config}, ${profile}, ${channels}, ${address}, ${virtual}, ${gain_db})

documentation: |-
    The profile's radio, locked, set to UTC and tuned. It does not watch the lock afterwards.

file_format: 1
