id: jtr_clock_corrector
label: JTR Clock Corrector
category: '[Joint Time and Ranging]'
flags: [python]

parameters:
-   id: node
    label: Node
    dtype: string
    default: n0
-   id: sample_rate_hz
    label: Sample Rate (Hz)
    dtype: real
    default: '2e6'
-   id: carrier_hz
    label: Carrier (Hz)
    dtype: real
    default: '2.4e9'
-   id: start_time
    label: Start Time (s)
    dtype: string
    hide: ${ 'none' if start_time else 'part' }
-   id: phase
    label: Follow Phase
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']

inputs:
-   domain: stream
    dtype: complex
-   domain: message
    id: clocks

outputs:
-   domain: stream
    dtype: complex

asserts:
- ${ len(node) > 0 }
- ${ sample_rate_hz > 0 }
- ${ carrier_hz >= 0 }

templates:
    imports: from gnuradio import jtr
    make: |-
        jtr.clock_corrector(
            node=${node},
            sample_rate_hz=${sample_rate_hz},
            carrier_hz=${carrier_hz},
            start_time=${start_time},
            phase=${phase},
        )

documentation: |-
    Resamples a node's IQ onto network time, and removes its carrier offset. Give it the stream that the node's Timestamper gets, and an Estimator's clocks.

    Samples are dropped until the node's clock is known. The output has network time in rx_time tags.

    Node: the node's name.
    Carrier: the receiver's frequency; an rx_freq tag replaces it. 0 leaves the carrier offset in.
    Start Time: the network time of the first output. If it is given, zeros stand in for whatever is missing, so that several correctors' outputs line up item by item.

    Follow Phase: use the node's carrier phase against the reference, so that several correctors' outputs stay phase-steady. Samples then wait for the next estimate, and a jtr_arc tag marks where the phase's constant may change.

file_format: 1
