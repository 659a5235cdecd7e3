id: sounder_receiver
label: Sounder Receiver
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
-   id: out
    label: Campaign folder
    dtype: string
    default: campaigns/grc
-   id: location
    label: Location name
    dtype: string
    default: site-1
-   id: simulated
    label: Mark as simulated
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
    make: grc_blocks.LocationSink(${config}, ${profile}, ${channels}, ${out}, ${location}, ${simulated})

documentation: |-
    Cuts one location's snapshots by rx_time, records and correlates them, has the daemon store
    the result, and then ends the flowgraph.

file_format: 1
