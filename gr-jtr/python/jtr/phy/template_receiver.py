"""Turns candidates into arrivals of a user's template.

No CRC vouches for a template, so each candidate is fitted and must then stand out twice: from the correlator's
output around it, and from what the fit leaves under it. The first sets the false-alarm rate in steady noise;
the second keeps out impulses, other people's packets and the sidelobes of a stronger arrival.
"""

import math
from typing import NamedTuple

import numpy as np

from jtr.errors import InputError
from jtr.phy.arrival import Arrival, Counts
from jtr.phy.background import ORDER
from jtr.phy.clipping import is_clipped
from jtr.phy.false_alarms import log_trials, threshold
from jtr.phy.fit import MAX_STRETCH, Fit, Fitter, decibels, expected_stretch
from jtr.phy.fourier import RAMP_ROW, energy, fast_length, forward, power_of
from jtr.phy.search import Candidate, Search, correlation_width
from jtr.phy.window import Window

MIN_TEMPLATE_SAMPLES = 4
MAX_TEMPLATE_SAMPLES = 1 << 20
_MAX_FREQUENCIES = 4096
_MAX_STEPS = 16
_RIVALS = 6
_GRID_LOSS = 0.33  # the search's grid can lower a peak by this much: 3.9 dB in delay and 0.9 dB in frequency
_NOISE_LOOKS = 32  # a short template is fitted with enough samples around it to measure the noise


class _Match(NamedTuple):
    """A fitted candidate, which starts `delay` samples after count `index`."""

    index: int
    delay: float
    frequency: float
    power: float
    fit: Fit
    spectrum: np.ndarray
    candidate: Candidate


class TemplateReceiver:
    """`reach` is how far from a candidate it reads, and `threshold` is what the search asks of one."""

    def __init__(
        self,
        template: np.ndarray,
        sample_rate_hz: float,
        carrier_hz: float | None,
        max_cfo_hz: float | None,
        false_alarm_rate_hz: float,
    ) -> None:
        template = _checked(template)
        self._sample_rate_hz, self._carrier_hz = sample_rate_hz, carrier_hz
        self._max_frequency = _checked_frequency(max_cfo_hz or 0.0, sample_rate_hz, len(template))
        self._length, self._centre = len(template), (len(template) - 1) / 2
        self._width = correlation_width(template)
        self._pad = max(3, min(math.ceil((_NOISE_LOOKS * self._width - self._length) / 2), 4 * self._length))
        # Longer than the samples fitted, so that a delayed template's tails do not wrap round.
        bins = fast_length(self._fitted(whitened=True) + min(self._length, 256), 2 * RAMP_ROW)
        self._spectrum = forward(np.pad(template, (self._pad, 0)), bins)
        self._fitters = [
            Fitter(bins, self._fitted(whitened), self._pad + self._centre, fit_frequency=self._max_frequency > 0)
            for whitened in (False, True)
        ]

        self.search = Search(template, self._max_frequency)
        self.reach = 2 * (self._length + self._pad + ORDER)
        self._log_odds = log_trials(template, self._max_frequency) + math.log(sample_rate_hz / false_alarm_rate_hz)
        self._threshold = threshold(self._log_odds + math.log(2), self.search.noise_looks)  # either side may be low
        self.threshold = min(15.0, 0.6 * self._threshold)
        self.counts = Counts()
        self.restart()

    def restart(self) -> None:
        self.search.restart()
        self._taken: list[int] = []

    def _fitted(self, whitened: bool) -> int:
        return self._length + 2 * self._pad + ORDER * whitened

    def resolve(
        self, window: Window, candidates: list[Candidate], frontier: float
    ) -> tuple[list[Arrival], list[Candidate]]:
        """Return the arrivals, and the candidates that must wait for rivals beyond the frontier.

        Of overlapping matches only the strongest is an arrival, so candidates are taken strongest first.
        """
        apart = self._length - min(2 * self.search.decimation, self._length // 4)
        ranked = sorted(candidates, key=lambda candidate: -candidate.power)
        positions = np.array([candidate.position - window.first for candidate in ranked])
        waiting = positions >= frontier - window.first - apart
        open_ = np.ones(len(ranked), bool)
        for index in self._taken:
            open_ &= np.abs(positions - (index - window.first)) >= apart
        arrivals = []
        for rank, candidate in enumerate(ranked):
            if not open_[rank]:
                continue
            near = open_ & (np.abs(positions - positions[rank]) < apart)
            if waiting[rank] or (near & waiting)[:rank].any():
                waiting[rank] = True
                continue
            # Sequences such as Zadoff-Chu have several high peaks, which the coarse grid may rank wrongly.
            rivals = [k for k in np.flatnonzero(near)[:_RIVALS] if ranked[k].power >= _GRID_LOSS * candidate.power]
            open_[rivals] = False
            match = self._best_match(window, [ranked[k] for k in rivals])
            if match is None:
                continue
            open_ &= np.abs(positions - (match.index - window.first)) >= apart
            if any(abs(match.index - index) < apart for index in self._taken):
                continue
            self._taken.append(match.index)
            if window.holds(match.index + 1, match.index + self._length - 1) and self._is_whole(match):
                arrivals.append(self._arrival(window, match))
                self.counts.decoded += 1
            else:
                self.counts.collided += 1
        left = [candidate for candidate, still_open in zip(ranked, open_, strict=True) if still_open]
        oldest = min((candidate.position for candidate in left), default=frontier)
        self._taken = [index for index in self._taken if index > oldest - self.reach]
        return sorted(arrivals, key=lambda arrival: arrival.index), left

    def _best_match(self, window: Window, rivals: list[Candidate]) -> _Match | None:
        matches: list[_Match] = []
        for rival in rivals:
            if not any(self._on_peak(rival, match) for match in matches) and (match := self._match(window, rival)):
                matches.append(match)
        matches.sort(key=lambda match: -match.power)
        return next((match for match in matches if self._stands_out(match)), None)

    def _on_peak(self, candidate: Candidate, match: _Match) -> bool:
        close_in_time = abs(candidate.position - match.index - match.delay) <= max(1, self.search.decimation)
        return close_in_time and abs(candidate.frequency - match.frequency) <= 2 * self.search.frequency_step

    def _match(self, window: Window, candidate: Candidate) -> _Match | None:
        """Climb from a candidate to the top of its peak; None if there is none, or it is hopelessly low."""
        background = candidate.background
        whitened = background.taps is not None
        fitter = self._fitters[whitened]
        index, delay, frequency = candidate.position, 0.0, candidate.frequency
        count, limit = self._fitted(whitened), self._max_frequency + self.search.frequency_step / 2
        for steps_left in reversed(range(_MAX_STEPS)):
            samples = background.cleaned(window, index - self._pad, count)
            spectrum = self._spectrum * fitter.delayer(delay)
            if (response := background.response(len(spectrum), frequency)) is not None:
                spectrum *= response
            fit = fitter.fit(samples * fitter.mixer(-frequency), spectrum)
            if fit is None:
                return None
            step, model_energy = fit.given_stretch(0.0), energy(fit.model)
            power = abs(fit.gain * model_energy) ** 2
            settled = max(abs(step.delay) / self._width, abs(step.frequency) * self._length)
            if settled < 0.1 and power < 0.8 * self._threshold * candidate.noise:
                return None
            if settled < max(1e-3, 0.1 * math.sqrt(candidate.noise / power)) or not steps_left:
                break
            # Far from the top the linear model overshoots, though not along a chirp's ridge.
            gained = step.step[:4] @ np.linalg.solve(fit.covariance[:4, :4], step.step[:4]) / (2 * model_energy)
            damping = 1 / (1 + min(gained, 3.0))
            delay += damping * step.delay
            frequency = min(max(frequency + damping * step.frequency, -limit), limit)
            if abs(delay) > 0.75:
                index, delay = index + round(delay), delay - round(delay)
            if abs(index - candidate.position) > self._length:
                return None
        assert fit is not None
        return _Match(index, delay, frequency, power, fit, spectrum, candidate) if settled < 0.1 else None

    def _stands_out(self, match: _Match) -> bool:
        around = match.candidate.noise
        if not match.power > self._threshold * around:
            return False
        under = match.fit.residual[self._pad : self._pad + self._length]
        looks = max(self._length / self._width, 6)
        noise = _weighted_power(under, power_of(match.spectrum)) * energy(match.fit.model) * abs(match.fit.gain) ** 2
        if noise < around * (1 + 2 / math.sqrt(looks)):
            return True
        return match.power > threshold(self._log_odds, looks) * noise

    def _is_whole(self, match: _Match) -> bool:
        """Say whether each half of the template is there, as far as the noise lets that be seen."""
        model, residual = match.fit.model, match.fit.residual
        running = np.cumsum(power_of(model))
        middle = int(np.searchsorted(running, running[-1] / 2))
        sigma = math.sqrt(match.candidate.noise / match.power)
        for half in (slice(middle + 1), slice(middle, None)):
            present = abs(1 + np.vdot(model[half], residual[half]) / energy(model[half]))
            if present < min(0.3, 1 - 3.5 * sigma):
                return False
        return True

    def _arrival(self, window: Window, match: _Match) -> Arrival:
        fit, power = match.fit, power_of(match.spectrum)
        omega = self._fitters[0].omega
        looks = max(len(fit.residual) / self._width, 3)
        slope_power = power * (omega - omega @ power / power.sum()) ** 2
        timing_noise = max(_weighted_power(fit.residual, slope_power) * looks / (looks - 1.5), 1e-14)

        cfo_hz = (match.frequency + fit.frequency) * self._sample_rate_hz
        expected = expected_stretch(cfo_hz, self._carrier_hz)
        stretch = fit.likely_stretch(expected, timing_noise) if abs(fit.stretch) < MAX_STRETCH else expected
        fit = fit.given_stretch(stretch)
        start = match.delay + fit.delay - stretch * self._centre
        noise = max(energy(fit.residual) / (len(fit.residual) - 2), 1e-14 / self._length)
        return Arrival(
            index=match.index + math.floor(start),
            fraction=start % 1,
            centre_offset=self._centre * (1 + stretch),
            sigma_samples=fit.delay_sigma(timing_noise),
            cfo_hz=(match.frequency + fit.frequency) * self._sample_rate_hz,
            phase_rad=fit.phase_rad,
            snr_db=decibels(energy(fit.model) / self._length / noise),
            level_dbfs=decibels(abs(fit.gain) ** 2 / self._length),
            clipped=is_clipped(window.read(match.index, self._length)),
        )


def _weighted_power(samples: np.ndarray, weights: np.ndarray) -> float:
    """Return the power a sample of white noise that matches these samples' spectrum under some weights."""
    spectrum = forward(samples, len(weights))
    return float(power_of(spectrum) @ weights / weights.sum()) / len(samples)


def _checked(template: np.ndarray) -> np.ndarray:
    """Return the template as complex64 of unit energy."""
    template = np.asarray(template)
    if template.ndim != 1 or template.dtype.kind not in "iufc":
        raise InputError(f"a template is one row of samples, not {template.dtype} of shape {template.shape}")
    if not MIN_TEMPLATE_SAMPLES <= len(template) <= MAX_TEMPLATE_SAMPLES:
        raise InputError(
            f"a template must have {MIN_TEMPLATE_SAMPLES} to {MAX_TEMPLATE_SAMPLES} samples, not {len(template)}"
        )
    template = template.astype(complex)
    peak = np.abs(template).max()
    if not 0 < peak < np.inf:
        raise InputError("the template is all zeros" if peak == 0 else "the template holds NaN or infinite samples")
    return (template / peak / np.linalg.norm(template / peak)).astype(np.complex64)


def _checked_frequency(max_cfo_hz: float, sample_rate_hz: float, length: int) -> float:
    limit_hz = sample_rate_hz * min(0.5, _MAX_FREQUENCIES / (4 * length))
    if max_cfo_hz > limit_hz:
        raise InputError(
            f"a template of {length} samples at this sample rate can be searched up to {limit_hz:g} Hz off, "
            f"not {max_cfo_hz:g} Hz; narrow the frequency search"
        )
    return max_cfo_hz / sample_rate_hz
