"""The link budget: how loud a path and the noise are at the converter, where 1 is full scale."""

import math
import warnings

import numpy as np

from jtr.errors import JtrWarning
from jtr.phy.burst import BURST_POWER
from jtr.sim.scenario import Scenario

# Each reflection of a node's own burst moves its departure by up to the distance at which a peer is as loud as the
# leakage. A radio with two antennas has 0.03 to 0.3 m, so more than this is a link budget meant for free space.
_LEAKAGE_DISTANCE_M = 1.0


def path_amplitude(scenario: Scenario, flight_s: np.ndarray | float) -> np.ndarray:
    """Return what a full-scale sample is received as after a flight through free space."""
    channel = scenario.channel
    reference = 10 ** ((scenario.radio.noise_dbfs + channel.snr_db) / 20) / math.sqrt(BURST_POWER)
    distance = np.maximum(flight_s * scenario.speed_mps / channel.reference_range_m, 1e-3)
    return reference * distance ** (-channel.path_loss_exponent / 2)


def burst_snr(scenario: Scenario, amplitude: np.ndarray) -> np.ndarray:
    """Return a burst's power over that of the receiver's noise and the converter's rounding, in one sample."""
    step = 2.0 ** (1 - scenario.radio.bits)
    return amplitude**2 * BURST_POWER / (10 ** (scenario.radio.noise_dbfs / 10) + step**2 / 6)


def warn_of_own_reflections(scenario: Scenario) -> None:
    if not (scenario.room or scenario.ground):
        return
    path_db = 20 * math.log10(path_amplitude(scenario, _LEAKAGE_DISTANCE_M / scenario.speed_mps))
    excess_db, name = max((path_db + node.own_reflections_db - node.leakage_dbfs, node.name) for node in scenario.nodes)
    if excess_db > 0:
        message = (
            f"{name} hears its own reflections so loudly, beside its leakage, that they may move its departures by "
            f"metres; if that is not meant, lower channel.snr_db or own_reflections_db by {math.ceil(excess_db)} dB"
        )
        warnings.warn(message, JtrWarning, stacklevel=1)
