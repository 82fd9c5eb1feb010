id: jtr_log_sink
label: JTR Log Sink
category: '[Joint Time and Ranging]'
flags: [python]

parameters:
-   id: path
    label: File
    dtype: file_save
    default: log.csv
-   id: kind
    label: Writes
    dtype: enum
    default: exchanges
    options: [exchanges, stamps, ranges, clocks, positions, differences]
    option_labels: [Exchanges, Stamps, Ranges, Clocks, Positions, Time Differences]
-   id: overwrite
    label: Overwrite
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']

inputs:
-   domain: message
    id: in

asserts:
- ${ len(path) > 0 }

templates:
    imports: from gnuradio import jtr
    make: jtr.log_sink(path=${path}, kind='${kind}', overwrite=${overwrite})

documentation: |-
    Writes messages to a CSV file as they come, so the file is whole however the program ends.

    Writes: an exchange log for `jtr track`, a stamp log for `jtr assemble`, the tables of ranges and of clocks that `jtr track` writes, or one of positions or time differences.
    Overwrite: replace an existing file. Otherwise the flowgraph refuses to start.

file_format: 1
