id: jtr_ranging_node
label: JTR Ranging Node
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
-   id: carrier_hz
    label: Carrier (Hz)
    dtype: real
    default: '0'
    hide: ${ 'none' if carrier_hz else 'part' }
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
    options: [none, bursts, continuous]
    option_labels: [None, Tagged bursts, Continuous]
    hide: ${ 'part' if stream == 'none' else 'none' }
-   id: reference
    label: Reference Node
    dtype: string
    hide: ${ 'none' if reference else 'part' }
-   id: calibration
    label: Calibration File
    dtype: file_open
    hide: ${ 'none' if calibration else 'part' }
-   id: seed
    label: Seed
    dtype: raw
    default: None
    hide: part
-   id: wall_time
    label: Wall-Clock Time
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: phase
    label: Use Carrier Phase
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part

inputs:
-   domain: stream
    dtype: complex
-   domain: message
    id: data
    optional: true
-   domain: message
    id: transmissions
    optional: true

outputs:
-   domain: stream
    dtype: complex
    hide: ${ stream == 'none' }
-   domain: message
    id: bursts
    optional: true
-   domain: message
    id: stamps
    optional: true
-   domain: message
    id: exchanges
    optional: true
-   domain: message
    id: ranges
    optional: true
-   domain: message
    id: clocks
    optional: true
-   domain: message
    id: received
    optional: true

asserts:
- ${ 0 <= node_id <= 255 }
- ${ sample_rate_hz > 0 }
- ${ carrier_hz >= 0 }
- ${ burst_rate_hz > 0 }
- ${ 0.032 <= lead_s <= 10 }
- ${ names is None or isinstance(names, dict) }

templates:
    imports: from gnuradio import jtr
    make: |-
        jtr.ranging_node(
            node_id=${node_id},
            sample_rate_hz=${sample_rate_hz},
            carrier_hz=${carrier_hz},
            burst_rate_hz=${burst_rate_hz},
            names=${names},
            lead_s=${lead_s},
            stream='${stream}',
            reference=${reference},
            calibration=${calibration},
            seed=${seed},
            wall_time=${wall_time},
            phase=${phase},
        )

documentation: |-
    A Timestamper, a Transmitter, an Assembler and an Estimator in one. It ranges from the stamps that the bursts carry, with no other link between the nodes. The radio has to hear its own bursts.

    Node ID: a number from 0 to 255 that no other node has.
    Names: such as {0: 'mast', 1: 'rover'}. Other ids are called n0, n1 and so on.
    Lead: how long before its time a burst is handed over.
    Stream Output: Tagged bursts for a UHD sink, or Continuous for any other. A Simulated Network and a Pluto Sink take the bursts port instead.
    Reference Node, Calibration File: as in the Estimator.
    Seed: makes the schedule repeat. Leave it None on real radios.

    Wall-Clock Time: add the host's Unix time to the stamps. Choose it for a live radio.
    data: PDUs of bytes, which come out of the peers' received port.
    transmissions: complex PDUs to send at the network time in their key `time`, if the radio can time them.

    Use Carrier Phase: as in the Estimator.

file_format: 1
