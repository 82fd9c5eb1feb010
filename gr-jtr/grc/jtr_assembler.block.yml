id: jtr_assembler
label: JTR Assembler
category: '[Joint Time and Ranging]'
flags: [python]

inputs:
-   domain: message
    id: stamps

outputs:
-   domain: message
    id: exchanges

templates:
    imports: from gnuradio import jtr
    make: jtr.assembler()

documentation: |-
    Pairs each burst's departure with its arrivals.

    stamps: from any number of Timestampers, in any order and with repeats.
    exchanges: one for each burst and receiver, with both times in exact seconds.

file_format: 1
