id: jtr_snapshot_node
label: JTR Snapshot Node
category: '[Joint Time and Ranging]'
flags: [python, throttle]

parameters:
-   id: uri
    label: URI
    dtype: string
-   id: profile
    label: Profile
    dtype: file_open
    default: pluto-wide
-   id: node_id
    label: Node ID
    dtype: int
    default: '0'
-   id: names
    label: Names
    dtype: raw
    default: None
    hide: part

outputs:
-   domain: message
    id: stamps
    optional: true

asserts:
- ${ len(uri) > 0 }
- ${ 0 <= node_id <= 255 }

templates:
    imports: from gnuradio import jtr
    make: jtr.snapshot_node(uri=${uri}, profile=${profile}, node_id=${node_id}, names=${names})

documentation: |-
    Runs a radio in snapshot mode, which ranges with 20 to 40 MHz over plain USB. The radio transmits while the flowgraph runs. Its bursts carry no stamps, so send these to jtr fuse with a stamp publisher, or to an assembler that gets the peers' stamps too.

    URI: the radio, such as ip:192.168.2.1. There is no default, and no search.
    Profile: the name of a shipped hardware profile, or a TOML file, whose mode is "snapshot".
    Node ID: from 0 to 255, and different for each node.
    Names: a dictionary such as {0: 'roof'}; others are n0, n1 and so on.

file_format: 1
