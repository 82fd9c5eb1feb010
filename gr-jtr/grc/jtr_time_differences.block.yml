id: jtr_time_differences
label: JTR Time Differences
category: '[Joint Time and Ranging]'
flags: [python]

parameters:
-   id: window_s
    label: Window (s)
    dtype: real
    default: '1e-4'
-   id: calibration
    label: Calibration File
    dtype: file_open
    hide: ${ 'none' if calibration else 'part' }

inputs:
-   domain: message
    id: stamps
-   domain: message
    id: clocks

outputs:
-   domain: message
    id: differences

asserts:
- ${ 0 < window_s <= 1 }

templates:
    imports: from gnuradio import jtr
    make: |-
        jtr.time_differences(
            window_s=${window_s},
            calibration=${calibration},
        )

documentation: |-
    Gives time differences of arrival (TDOA): it puts several nodes' stamps of one signal on network time, and subtracts them pair by pair.

    Window: arrivals so near in time are of one emission. It must be longer than the flight between any two nodes, and shorter than half the time between emissions.
    Calibration File: the nodes' delays, from `jtr calibrate`.

    stamps: from each node's Timestamper that has the signal's template.
    clocks: from an Estimator.
    differences: how much later the signal reached `node` than `reference`, with a deviation.

file_format: 1
