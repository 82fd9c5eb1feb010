id: jtr_estimator
label: JTR Estimator
category: '[Joint Time and Ranging]'
flags: [python]

parameters:
-   id: model
    label: Model
    dtype: enum
    default: wander
    options: [wander, window]
    option_labels: [Wander, Window]
-   id: method
    label: Method
    dtype: enum
    default: mgls
    options: [mgls, mpls]
    option_labels: [MGLS (network), MPLS (pairwise)]
-   id: window_s
    label: Window (s)
    dtype: real
    default: '1'
    hide: ${ 'none' if model == 'window' else 'all' }
-   id: order
    label: Order
    dtype: raw
    default: "'auto'"
    hide: part
-   id: reference
    label: Reference Node
    dtype: string
    hide: ${ 'none' if reference else 'part' }
-   id: calibration
    label: Calibration File
    dtype: file_open
    hide: ${ 'none' if calibration else 'part' }
-   id: speed_mps
    label: Wave Speed (m/s)
    dtype: real
    default: '299792458'
    hide: part
-   id: phase
    label: Use Carrier Phase
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: anchors
    label: Anchors File
    dtype: file_open
    hide: ${ 'none' if anchors else 'part' }
-   id: dimensions
    label: Dimensions
    dtype: raw
    default: None
    hide: part

inputs:
-   domain: message
    id: exchanges

outputs:
-   domain: message
    id: ranges
    optional: true
-   domain: message
    id: clocks
    optional: true
-   domain: message
    id: positions
    optional: true

asserts:
- ${ window_s > 0 }
- ${ order == 'auto' or (isinstance(order, int) and order >= 1) }
- ${ speed_mps > 0 }

templates:
    imports: from gnuradio import jtr
    make: |-
        jtr.estimator(
            model='${model}',
            method='${method}',
            window_s=${ window_s if model == 'window' else None },
            order=${order},
            reference=${reference},
            calibration=${calibration},
            speed_mps=${speed_mps},
            phase=${phase},
            anchors=${anchors},
            dimensions=${dimensions},
        )

documentation: |-
    Follows ranges and clocks, as `jtr track --causal` does.

    Model: Wander lets clocks and ranges wander, and learns how much. Window fits polynomials to the last seconds.
    Order: the coefficients of a range (1 fixed, 2 with a rate, 3 with acceleration), or 'auto'.
    Reference Node: the name of the node whose clock is network time. If empty, the name that sorts first.
    Calibration File: the nodes' delays, from `jtr calibrate`.

    ranges: range_m, range_std_m, range_rate_mps and status, for each exchange.
    clocks: each node's offset_s and skew_ppm, with their deviations.

    positions: each node's position and velocity, 10 times a second. They are worked out only if the port is connected.
    Use Carrier Phase: smooth the ranges with the carrier's phase and frequency, where the exchanges have them.
    Anchors File: the nodes at known places, with the columns node, x_m, y_m and perhaps z_m. Without it the frame is relative.
    Dimensions: 2 or 3. None takes the anchors', or else 2.

file_format: 1
