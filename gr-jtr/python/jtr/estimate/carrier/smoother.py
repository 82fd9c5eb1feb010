"""The smoother of `kalman/smoother.py`, with the carrier's two rows after each packet's stamps."""

from __future__ import annotations

import numpy as np

from jtr.estimate.carrier import model as rows
from jtr.estimate.carrier.model import (
    BACK,
    CARRIER,
    CARRIER_NOISES,
    CARRIER_PARAMETERS,
    CARRIER_SKEW,
    CARRIER_STATE,
    CARRIER_STATES,
    OUT,
)
from jtr.estimate.carrier.reading import READING, read
from jtr.estimate.compiled import Record, kernel, routine
from jtr.estimate.kalman import filter as kalman
from jtr.estimate.kalman import smoother
from jtr.estimate.kalman.model import STATES
from jtr.estimate.kalman.packets import PACKET, SPAN, way
from jtr.estimate.kalman.smoother import BLOCK, add_evidence, take_back

CARRIER_EVIDENCE = smoother.evidence_of(CARRIER_NOISES)
ADJOINT = smoother.adjoint_of(CARRIER_STATES)


@routine
def _forward(state: Record, packets: np.ndarray, carrier: Record, parameters: Record) -> None:
    smoother.forward(state, packets, carrier.restart, rows.echo_variance(carrier), parameters)
    rows.predict(state, carrier.restart > 0, parameters)
    if carrier.has_frequency:
        rows.innovate_frequency(state, packets[0], carrier, parameters)
        kalman.update(state, state.frequency)
    if carrier.has_phase:
        rows.innovate_phase(state, packets[0], carrier, parameters)
        kalman.update(state, state.phase)


@routine
def _backward(
    state: Record, adjoint: Record, packet: Record, carrier: Record, parameters: Record, evidence: Record
) -> None:
    r, n = adjoint.r, adjoint.n
    if carrier.has_phase:
        u, d = take_back(state.phase, adjoint)
        add_evidence(evidence, rows.PHASE, rows.phase_variance(packet, parameters), u * u, d)
        if carrier.new_ambiguity:
            kalman.forget(r, n, OUT + way(packet), 0.0, 0.0)
    if carrier.has_frequency:
        u, d = take_back(state.frequency, adjoint)
        add_evidence(evidence, rows.FREQUENCY, rows.frequency_variance(packet, parameters), u * u, d)
    if carrier.restart:
        for member in range(STATES, CARRIER_STATES):
            kalman.forget(r, n, member, 0.0, 0.0)
    walk = parameters.noise[rows.CARRIER_WALK] * abs(state.dt)
    add_evidence(
        evidence, rows.CARRIER_WALK, walk, (r[OUT] + r[BACK]) ** 2, n[OUT, OUT] + 2 * n[OUT, BACK] + n[BACK, BACK]
    )
    _transposed_drift(r, state.dt)
    for k in range(CARRIER_STATES):
        _transposed_drift(n[:, k], state.dt)
    for k in range(CARRIER_STATES):
        _transposed_drift(n[k], state.dt)
    smoother.backward(state, adjoint, packet, carrier.restart, parameters, evidence)


@routine
def _transposed_drift(x: np.ndarray, dt: float) -> None:
    x[CARRIER_SKEW] += dt * (x[OUT] + x[BACK])


@kernel(PACKET, CARRIER, SPAN, CARRIER_PARAMETERS, CARRIER_EVIDENCE, READING)
def smooth(
    packets: np.ndarray,
    carriers: np.ndarray,
    spans: np.ndarray,
    fits: np.ndarray,
    evidence: np.ndarray,
    readings: np.ndarray,
) -> None:
    """Make one pass over each span, adding to its `evidence`. `readings` is by packet, or empty if not wanted."""
    states, adjoint = np.empty(BLOCK + 1, CARRIER_STATE), np.empty(1, ADJOINT)[0]
    for number, span in enumerate(spans):
        start = span.start
        while start < span.stop and not carriers[start].restart:
            start += 1
        blocks = (span.stop - start + BLOCK - 1) // BLOCK
        checkpoints = np.zeros(blocks + 1, CARRIER_STATE)
        for member in range(CARRIER_STATES):
            kalman.forget(adjoint.r, adjoint.n, member, 0.0, 0.0)
        for turn in range(2 * blocks - 1):
            block, first, count = smoother.block_at(turn, blocks, start, span.stop)
            states[0] = checkpoints[block]
            for k in range(first, first + count):
                states[k - first + 1] = states[k - first]
                _forward(states[k - first + 1], packets[k : span.stop], carriers[k], fits[packets[k].fit])
            checkpoints[block + 1] = states[count]
            for k in range(first + (count - 1 if turn >= blocks - 1 else -1), first - 1, -1):
                packet, state = packets[k], states[k - first + 1]
                if len(readings):
                    read(state, adjoint, packet.direction != 0, readings[k])
                _backward(state, adjoint, packet, carriers[k], fits[packet.fit], evidence[number])
