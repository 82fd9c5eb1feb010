id: jtr_simulation_log
label: JTR Simulation Log
category: '[Joint Time and Ranging]'
flags: [python]

parameters:
-   id: network
    label: Network ID
    dtype: name
    default: jtr_simulated_network_0
-   id: out_dir
    label: Folder
    dtype: string

inputs:
-   domain: message
    id: exchanges

outputs:
-   domain: message
    id: exchanges
    optional: true

asserts:
- ${ len(network) > 0 }

templates:
    imports: from gnuradio import jtr
    make: jtr.simulation_log(network=self.${network}, out_dir=${out_dir})

documentation: |-
    Calibrates a Simulated Network's leakage delays out of its exchanges, and records them as `jtr simulate` does.

    Network ID: the ID of the Simulated Network block.
    Folder: where to write log.csv and truth.csv; if empty, nowhere. Only an earlier simulation's files are replaced.

file_format: 1
