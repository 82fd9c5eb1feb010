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
-   id: wrap_at
    label: Wrap (count)
    dtype: raw
    default: None
    hide: part
-   id: time_unit
    label: Time Unit
    dtype: raw
    default: None
    hide: part
-   id: columns
    label: Columns
    dtype: raw
    default: None
    hide: part
-   id: ftm
    label: Wi-Fi FTM
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part

outputs:
-   domain: message
    id: exchanges

asserts:
- ${ len(path) > 0 }
- ${ tick_rate_hz is None or tick_rate_hz > 0 }
- ${ wrap_bits is None or isinstance(wrap_bits, dict) or wrap_bits > 0 }

templates:
    imports: from gnuradio import jtr
    make: |-
        jtr.log_source(
            path=${path},
            real_time=${real_time},
            tick_rate_hz=${tick_rate_hz},
            wrap_bits=${wrap_bits},
            wrap_at=${wrap_at},
            time_unit=${time_unit},
            columns=${columns},
            ftm=${ftm},
        )

documentation: |-
    Reads an exchange log, and ends the flowgraph at its end.

    Real Time: keep the log's own pace.
    Tick Rate, Wrap: for a log whose times are the ticks of a counter, and one that wraps.
    Give Wrap in bits or as a count, for all nodes or by name: {"tag": 32, "*": 40}.
    Time Unit: "ms", "us", "ns" or "ps", in quotes, if the times are not seconds.
    Columns: the log's own titles or numbers, such as {"t1": "Sent"}.
    Wi-Fi FTM: t1 and t4 are the responder's.

file_format: 1
