id: jtr_log_source
label: JTR Log Source
category: '[Joint Time and Ranging]'
flags: [python, throttle]

parameters:
-   id: path
    label: File
    dtype: file_open
-   id: real_time
    label: Real Time
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
-   id: tick_rate_hz
    label: Tick Rate (Hz)
    dtype: raw
    default: None
    hide: part
-   id: wrap_bits
    label: Wrap (bits)
    dtype: raw
    default: None
    hide: part

outputs:
-   domain: message
    id: exchanges

asserts:
- ${ len(path) > 0 }
- ${ tick_rate_hz is None or tick_rate_hz > 0 }
- ${ wrap_bits is None or wrap_bits > 0 }

templates:
    imports: from gnuradio import jtr
    make: |-
        jtr.log_source(
            path=${path},
            real_time=${real_time},
            tick_rate_hz=${tick_rate_hz},
            wrap_bits=${wrap_bits},
        )

documentation: |-
    Reads an exchange log, and ends the flowgraph at its end.

    Real Time: keep the log's own pace.
    Tick Rate, Wrap: for a log whose times are the ticks of a counter, and one that wraps.

file_format: 1
