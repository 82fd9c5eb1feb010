id: jtr_timestamper
label: JTR Timestamper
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
-   id: names
    label: Names
    dtype: raw
    default: None
    hide: part
-   id: first_segment
    label: First Segment
    dtype: raw
    default: None
    hide: part
-   id: tags
    label: Tagged Output
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: template
    label: Template
    dtype: raw
    default: None
    hide: ${ 'part' if template is None else 'none' }
-   id: sender
    label: Sender
    dtype: string
    default: signal
    hide: ${ 'all' if template is None else 'none' }
-   id: max_cfo_hz
    label: Largest Offset (Hz)
    dtype: raw
    default: None
    hide: ${ 'all' if template is None else 'none' }
-   id: wall_time
    label: Wall-Clock Time
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part

inputs:
-   domain: stream
    dtype: complex

outputs:
-   domain: stream
    dtype: complex
    hide: ${ not tags }
-   domain: message
    id: heard
    optional: true
-   domain: message
    id: stamps
    optional: true
-   domain: message
    id: reported
    optional: true
-   domain: message
    id: received
    optional: true

asserts:
- ${ 0 <= node_id <= 255 }
- ${ sample_rate_hz > 0 }
- ${ carrier_hz >= 0 }
- ${ names is None or isinstance(names, dict) }
- ${ first_segment is None or 0 <= first_segment < 16384 }

templates:
    imports: from gnuradio import jtr
    make: |-
        jtr.timestamper(
            node_id=${node_id},
            sample_rate_hz=${sample_rate_hz},
            carrier_hz=${carrier_hz},
            names=${names},
            first_segment=${first_segment},
            tags=${tags},
            template=${template},
            sender=${sender},
            max_cfo_hz=${max_cfo_hz},
            wall_time=${wall_time},
        )

documentation: |-
    Finds and times gr-jtr bursts, its own node's too. The node's clock is the stream's rx_time tags, or without them its count of samples.

    Node ID: the number from 0 to 255 in this node's bursts.
    Sample Rate, Carrier: rx_rate and rx_freq tags replace them. A carrier of 0 means unknown.
    Names: such as {0: 'mast', 1: 'rover'}. Other ids are called n0, n1 and so on.
    First Segment: the number of the first clock segment. None draws one, so that a restart is noticed.
    Tagged Output: pass the stream on, with a jtr_stamp tag on the first sample of each burst.

    heard: for this node's Transmitter.
    stamps: when this node heard each burst.
    reported: the peers' stamps that their bursts carried.

    received: the bytes that peers gave their Transmitters.
    Template: samples of a signal of your own, or the name of a SigMF file in quotes. It is stamped in place of the bursts, under the name Sender, at frequency offsets up to Largest Offset.
    Wall-Clock Time: add the host's Unix time to the stamps. Choose it for a live radio.

file_format: 1
