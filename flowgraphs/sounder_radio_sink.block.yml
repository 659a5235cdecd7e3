id: sounder_radio_sink
label: Sounder Radio Sink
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
-   id: licensed
    label: Licensed to transmit
    dtype: raw
    default: 'False'

inputs:
-   domain: stream
    dtype: complex
    multiplicity: ${ channels }

asserts:
- ${ channels > 0 }

templates:
    imports: from sdr_app.radio import grc_blocks
    make: grc_blocks.RadioBlock("tx", ${config}, ${profile}, ${channels}, ${address}, ${virtual}, ${gain_db}, ${licensed})

documentation: |-
    The profile's radio, starting on a code period of UTC. It refuses to start unless you state
    that you are licensed to transmit.

file_format: 1
