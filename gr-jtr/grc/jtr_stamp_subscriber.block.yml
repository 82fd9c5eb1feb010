id: jtr_stamp_subscriber
label: JTR Stamp Subscriber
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

outputs:
-   domain: message
    id: stamps

asserts:
- ${ len(address) > 0 }

templates:
    imports: from gnuradio import jtr
    make: jtr.stamp_subscriber(address=${address}, keys=${keys})

documentation: |-
    Collects stamps from `jtr node --publish`, from Stamp Publishers and from stock ZeroMQ PUB Message Sinks, as `jtr fuse` does. It warns of lost messages.

    Address: where to listen, as PORT, HOST:PORT or ipc://PATH.
    Key Folder: from `jtr fuse --make-keys`. Only nodes that have its keys are then admitted.

    stamps: for an Assembler.

file_format: 1
