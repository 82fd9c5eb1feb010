id: jtr_sigmf_source
label: JTR SigMF Source
category: '[Joint Time and Ranging]'
flags: [python]

parameters:
-   id: path
    label: Recording
    dtype: file_open

outputs:
-   domain: stream
    dtype: complex

asserts:
- ${ len(path) > 0 }

templates:
    imports: from gnuradio import jtr
    make: jtr.sigmf_source(path=${path})

documentation: |-
    Replays a SigMF recording once. Its count of samples, gaps, segments, sample rate (Hz) and carrier (Hz) go into rx_time, jtr_segment, rx_rate and rx_freq tags.

    Recording: the .sigmf-meta file.

file_format: 1
