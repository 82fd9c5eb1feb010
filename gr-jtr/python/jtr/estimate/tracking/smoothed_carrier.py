"""Smooths whole links again with their carrier, once their stamps have been judged, and revises what was found."""

from __future__ import annotations

import numpy as np

from jtr.estimate import tuning
from jtr.estimate.carrier.coherence import mark_coherent
from jtr.estimate.carrier.findings import ARC, is_aided, note_clock, note_range
from jtr.estimate.carrier.model import CARRIER, CARRIER_PARAMETERS
from jtr.estimate.carrier.monitor import screen
from jtr.estimate.carrier.noise_fit import CarrierFit
from jtr.estimate.carrier.reading import READING
from jtr.estimate.carrier.smoother import CARRIER_EVIDENCE, smooth
from jtr.estimate.compiled import kernel
from jtr.estimate.kalman.packets import PACKET, SPAN, stretches_of, way
from jtr.estimate.settings import TrackSettings
from jtr.estimate.tracking.measurements import has_measurement
from jtr.estimate.tracking.network_time import LINK_CLOCK
from jtr.estimate.tracking.status import FINDING

_NUMBERS = np.dtype(np.int64)


def add_carrier(
    packets: np.ndarray,
    measured: np.ndarray,
    spans: np.ndarray,
    stamp_fits: np.ndarray,
    rows: np.ndarray,
    found: np.ndarray,
    clocks: np.ndarray,
    settings: TrackSettings,
) -> None:
    """Takes what `read_off` has taken, and spoils the packets. `measured` has a `CARRIER` for each but the ticks."""
    is_row, places = packets["direction"] != 0, np.empty(len(packets), np.int64)
    places[is_row], places[~is_row] = rows, np.arange(clocks.size).reshape(clocks.shape).T.ravel()
    carriers = np.zeros(len(packets), CARRIER)
    carriers["cycles"] = carriers["frequency_mps"] = carriers["wavelength_m"] = np.nan
    carriers[is_row] = measured
    stretches, useful = stretches_of(spans, tuning.CARRIER_STRETCH_PACKETS), has_measurement(carriers)
    stamps, fits = stamp_fits[packets["fit"][stretches["start"]]], np.zeros(len(stretches), CARRIER_PARAMETERS)
    packets["fit"] = np.repeat(np.arange(len(stretches), dtype=np.int32), stretches["stop"] - stretches["start"])
    spans, noise = spans[np.logical_or.reduceat(useful, spans["start"])], CarrierFit(settings, live=False)
    for _ in range(2):  # the first counts cycles with a guess at the noise
        noise.refine(packets, carriers, stretches, stamps, fits)
    mark_coherent(packets, carriers, spans, fits)
    screen(packets, carriers, spans, noise.wary(fits), False)
    readings = np.zeros(len(packets), READING)
    smooth(packets, carriers, spans, fits, np.zeros(len(spans), CARRIER_EVIDENCE), readings)
    _revise(packets, carriers, readings, spans, fits, places, found, clocks.ravel())


@kernel(PACKET, CARRIER, READING, SPAN, CARRIER_PARAMETERS, _NUMBERS, FINDING, LINK_CLOCK)
def _revise(
    packets: np.ndarray,
    carriers: np.ndarray,
    readings: np.ndarray,
    spans: np.ndarray,
    fits: np.ndarray,
    places: np.ndarray,
    found: np.ndarray,
    clocks: np.ndarray,
) -> None:
    for span in spans:
        arc, arc_s, aided_s, wavelengths_m = np.zeros(1, ARC)[0], np.nan, -np.inf, np.zeros(2)
        for k in range(span.start, span.stop):
            packet, carrier, parameters = packets[k], carriers[k], fits[packets[k].fit]
            if carrier.has_phase or carrier.restart:
                arc_s, wavelengths_m[way(packet)] = (
                    carrier.arc_s if carrier.established else np.nan,
                    carrier.wavelength_m,
                )
            if carrier.has_frequency or carrier.established:
                aided_s = packet.coarse_s
            if carrier.verdict < 0 or not is_aided(aided_s, packet.coarse_s, parameters):
                continue
            if packet.direction:
                note_range(
                    found[places[k]],
                    readings[k],
                    packet,
                    carrier,
                    arc,
                    arc_s if carrier.has_phase else np.nan,
                    parameters,
                )
            elif clocks[places[k]].usable:
                wavelength_m = wavelengths_m[0] if wavelengths_m[0] == wavelengths_m[1] else np.nan
                note_clock(clocks[places[k]], readings[k], arc_s, wavelength_m, parameters.speed_mps)
