id: jtr_time_trigger
label: JTR Time Trigger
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
-   id: start_time
    label: Start Time (s)
    dtype: string
-   id: period_s
    label: Period (s)
    dtype: real
    default: '1'

inputs:
-   domain: stream
    dtype: complex
-   domain: message
    id: clocks
-   domain: message
    id: times
    optional: true

outputs:
-   domain: stream
    dtype: complex
-   domain: message
    id: triggers
    optional: true

asserts:
- ${ len(node) > 0 }
- ${ sample_rate_hz > 0 }
- ${ period_s == 0 or period_s >= 0.001 }

templates:
    imports: from gnuradio import jtr
    make: |-
        jtr.time_trigger(
            node=${node},
            sample_rate_hz=${sample_rate_hz},
            start_time=${start_time},
            period_s=${period_s},
        )

documentation: |-
    Passes a node's stream on, with a jtr_trigger tag on the first sample at or after each given network time. Give it the stream that the node's Timestamper gets, and an Estimator's clocks.

    Node: the node's name.
    Start Time: the first instant, in seconds of network time. If empty, instants fall on whole periods.
    Period: the time between instants, or 0 for no repeats.

    times: PDUs whose key `time` asks for one more instant.
    triggers: for each instant, the node's time then, its deviation, and the number of the tagged sample.

file_format: 1
