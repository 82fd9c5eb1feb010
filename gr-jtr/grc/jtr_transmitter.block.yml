id: jtr_transmitter
label: JTR Transmitter
category: '[Joint Time and Ranging]'
flags: [python]

parameters:
-   id: node_id
    label: Node ID
    dtype: int
    default: '0'
-   id: sample_rate_hz
    label: Sample Rate (Hz)
    dtype: real
    default: '2e6'
-   id: burst_rate_hz
    label: Bursts per Second
    dtype: real
    default: '20'
-   id: names
    label: Names
    dtype: raw
    default: None
    hide: part
-   id: lead_s
    label: Lead (s)
    dtype: real
    default: '0.05'
    hide: part
-   id: stream
    label: Stream Output
    dtype: enum
    default: none
    options: [none, bursts, continuous, beacon]
    option_labels: [None, Tagged bursts, Continuous, Beacon]
    hide: ${ 'part' if stream == 'none' else 'none' }
-   id: seed
    label: Seed
    dtype: raw
    default: None
    hide: part

inputs:
-   domain: message
    id: heard
    hide: ${ stream == 'beacon' }
-   domain: message
    id: data
    optional: true
-   domain: message
    id: transmissions
    optional: true
-   domain: message
    id: clocks
    optional: true

outputs:
-   domain: stream
    dtype: complex
    hide: ${ stream == 'none' }
-   domain: message
    id: bursts
    optional: true

asserts:
- ${ 0 <= node_id <= 255 }
- ${ sample_rate_hz > 0 }
- ${ burst_rate_hz > 0 }
- ${ 0.032 <= lead_s <= 10 }
- ${ names is None or isinstance(names, dict) }
- ${ seed is None or seed >= 0 }

templates:
    imports: from gnuradio import jtr
    make: |-
        jtr.transmitter(
            node_id=${node_id},
            sample_rate_hz=${sample_rate_hz},
            burst_rate_hz=${burst_rate_hz},
            names=${names},
            lead_s=${lead_s},
            stream='${stream}',
            seed=${seed},
        )

documentation: |-
    Makes a node's bursts, each carrying its recent stamps, on a schedule that keeps clear of its peers.

    Node ID, Names: the same as the node's Timestamper's.
    Lead: how long before its time a burst is handed over.
    Stream Output: Tagged bursts have tx_sob, tx_time, tx_eob and packet_len, for a UHD sink. Continuous puts zeros between the bursts, for any other sink. Beacon is continuous, and needs no Timestamper.
    Seed: makes the schedule repeat. Leave it None on real radios.

    heard: from the node's Timestamper.
    bursts: for a Simulated Network or a Pluto Sink.

    data: PDUs of up to 2047 bytes, for the peers' Timestampers.
    transmissions: complex PDUs to send at the network time in their key `time`, if the radio can time them.
    clocks: from an Estimator; only transmissions need them.

file_format: 1
