id: jtr_pluto_source
label: JTR Pluto Source
category: '[Joint Time and Ranging]'
flags: [python, throttle]

parameters:
-   id: uri
    label: URI
    dtype: string
-   id: profile
    label: Profile
    dtype: file_open
    default: pluto-915
-   id: quiet_copy
    label: Quiet Copy
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']

outputs:
-   domain: stream
    dtype: complex

asserts:
- ${ len(uri) > 0 }

templates:
    imports: from gnuradio import jtr
    make: jtr.pluto_source(uri=${uri}, profile=${profile}, quiet_copy=${quiet_copy})

documentation: |-
    Receives from an ADALM-Pluto. Unlike gr-iio's source, it marks lost samples, with rx_time and jtr_segment tags.

    URI: the radio, such as ip:192.168.2.1 or usb:1.5.5. There is no default, and no search.
    Profile: the name of a shipped hardware profile, or a TOML file. It sets the carrier, the sample rate and the gains.

    Quiet Copy: raise the receive gain for a longer reach, as `jtr node` does. The Transmitter then sends a quiet copy of each burst for its own node to time.

file_format: 1
