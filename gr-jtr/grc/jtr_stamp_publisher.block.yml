id: jtr_stamp_publisher
label: JTR Stamp Publisher
category: '[Joint Time and Ranging]'
flags: [python]

parameters:
-   id: address
    label: Address
    dtype: string
    default: 127.0.0.1:5570
-   id: keys
    label: Key Folder
    dtype: string
    hide: ${ 'none' if keys else 'part' }

inputs:
-   domain: message
    id: stamps

templates:
    imports: from gnuradio import jtr
    make: jtr.stamp_publisher(address=${address}, keys=${keys})

documentation: |-
    Sends a node's stamps to `jtr fuse` or to a Stamp Subscriber, in numbered messages, as `jtr node --publish` does.

    Address: where the other end listens, as PORT, HOST:PORT or ipc://PATH. If it is empty, nothing is sent.
    Key Folder: holds fusion.key and node.key_secret from `jtr fuse --make-keys`. The stamps are then encrypted.

    stamps: from the stamps port of a Timestamper or a Ranging Node.

file_format: 1
