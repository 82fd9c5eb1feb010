title: gr-jtr
version: 0.1.0
brief: Joint time and ranging for software-defined radios
tags:
  - ranging
  - clock synchronisation
  - two-way time transfer
  - positioning
  - ADALM-Pluto
author:
  - The gr-jtr contributors
copyright_owner:
  - The gr-jtr contributors
license: GPL-3.0-or-later
gr_supported_version:
  - "3.10"
description: |-
  Radios exchange short bursts, and gr-jtr estimates every clock's offset and skew and every link's range from
  their timestamps. The blocks are pure Python and install with pip. They timestamp and send bursts, pair the stamps,
  follow ranges and clocks, resample IQ onto network time, and simulate a network of radios.
file_format: 1
