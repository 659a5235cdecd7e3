id: sounder_correlator
label: Sounder Correlator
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
-   id: taps
    label: Delay taps
    dtype: int
    default: '64'
-   id: absolute
    label: Both ends share time
    dtype: bool
    default: 'False'

inputs:
-   domain: stream
    dtype: complex
    multiplicity: ${ channels }

outputs:
-   label: profile
    domain: stream
    dtype: float
    vlen: ${ taps }
    multiplicity: ${ channels }
-   domain: message
    id: tensors
    optional: true
-   domain: message
    id: quality
    optional: true
-   domain: message
    id: verdict
    optional: true

asserts:
- ${ channels > 0 }
- ${ taps >= 4 }

templates:
    imports: from sdr_app.radio import grc_blocks
    make: grc_blocks.correlator(${config}, ${profile}, ${channels}, ${taps}, ${absolute})

documentation: |-
    Correlates its inputs in measurements of up to 64 code periods. It records nothing and starts
    no daemon.

    profile: each receive antenna's power delay profile in dB, one vector per accepted period.
    tensors: a PDU of complex taps, whose dictionary gives their shape (period, rx, tx, delay).
    quality: a dictionary of levels, SNRs and warnings, also when no period was accepted.
    verdict: "good", or why the measurement is not, as text.

file_format: 1
