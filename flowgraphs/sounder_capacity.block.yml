id: sounder_capacity
label: Sounder Capacity
category: '[MIMO Sounder]'
flags: [python]

parameters:
-   id: config
    label: Configuration file
    dtype: string
    default: ''
-   id: snr_db
    label: System SNR (dB)
    dtype: real
    default: '20'

inputs:
-   domain: message
    id: tensors

outputs:
-   domain: message
    id: capacity
    optional: true

templates:
    imports: from sdr_app.radio import grc_blocks
    make: grc_blocks.capacity(${config}, ${snr_db})

documentation: |-
    Takes the correlator's tensors, and gives a PDU of floats: each tensor's capacity in bit/s/Hz.
    A measurement that was not judged good gives none.

file_format: 1
