"""The bins that an observation would gain if it went on, and for how long it can."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from adk_rt.analysis.data.epochs import MIN_ROTATION_DEG, Epoch
from adk_rt.base.arrays import Floats
from adk_rt.base.caching import cached_property
from adk_rt.base.errors import InputError
from adk_rt.observation import Bin, Observation
from adk_rt.optics.sky import SIDEREAL_RATE_RAD_S, Pointing
from adk_rt.settings.geometry import bin_width_deg

_MAX_COMING_BINS = 24
_SAMPLES = 241
# A transit is over two hours after the meridian, but an observer will always consider one more
# hour, or twice the time spent so far. Few telescopes follow a star below this altitude.
_PAST_MERIDIAN_MIN, _LEAST_MIN, _LEAST_SPANS = 120.0, 60.0, 2.0
_LOWEST_DEG = 15.0


@dataclass(frozen=True, eq=False)
class Future:
    """How a visit would go on, at the same rate of frames."""

    bins: tuple[Bin, ...]  #: so far, in time order
    frames_per_s: float
    width_deg: float
    pointing: Pointing | None  #: None unless the bins' angles have followed the sky

    @classmethod
    def of(cls, stored: Observation, shown: Sequence[Bin], end_s: float | None) -> Self | None:
        """Go on from the bins before some time, at the rate of those that are analysed."""
        if not (stored.timed and shown):
            return None
        bins = tuple(part for part in stored.bins if end_s is None or part.time_s < end_s)
        starts_s, ends_s = np.array([(part.start_s, part.end_s) for part in shown]).T
        lengths_s = ends_s - starts_s
        # A gap that is longer than any bin is a pause, and not the camera's own pace.
        gaps_s = np.minimum(starts_s[1:] - ends_s[:-1], lengths_s.max() or np.inf)
        rate = sum(part.count for part in shown) / max(lengths_s.sum() + gaps_s.sum(), 1e-3)
        width_deg = bin_width_deg(stored.settings, stored.geometry)
        return cls(bins, rate, width_deg, _followed_pointing(stored, *_latest(bins)))

    @property
    def minutes_so_far(self) -> float:
        return (self.bins[-1].end_s - self.bins[0].start_s) / 60

    @cached_property
    def minutes_left(self) -> float:
        """How long this transit can still be followed."""
        minutes = max(_LEAST_MIN, _LEAST_SPANS * self.minutes_so_far)
        if self.pointing is None:
            return minutes
        hour_angle = float(self.pointing.apparent_rad(self.bins[-1].end_s)[0])
        minutes = max(minutes, _PAST_MERIDIAN_MIN - hour_angle / SIDEREAL_RATE_RAD_S / 60)
        ahead = np.linspace(0, minutes, _SAMPLES)
        is_up = self.pointing.altitude_deg(self.bins[-1].end_s + 60 * ahead) > _LOWEST_DEG
        # Coordinates by which the star was not up even now say nothing of when it sets.
        return float(ahead[is_up].max()) if is_up[0] else minutes

    @property
    def is_turning(self) -> bool:
        """Whether the field will turn in the time that is left."""
        ends_s = self.bins[-1].end_s + np.array([0, 60 * self.minutes_left])
        return bool(np.ptp(self._angles_deg(ends_s)) > MIN_ROTATION_DEG)

    def can_be_told(self, n_bins: int) -> bool:
        """Whether so many bins allow a forecast: what rotation brings depends on the drift."""
        return n_bins > 1 or not self.is_turning

    def epochs(self, minutes: float, like: Epoch) -> list[Epoch]:
        """Return the bins that more minutes would fill. They hold the data of another."""
        times_s = self.bins[-1].end_s + np.linspace(0, 60 * minutes, _SAMPLES)
        angles_deg = self._angles_deg(times_s)
        n_bins = int(np.clip(round(np.ptp(angles_deg) / self.width_deg), 1, _MAX_COMING_BINS))
        count = max(1, round(self.frames_per_s * 60 * minutes / n_bins))
        return [
            Epoch(count, like.mean, times.mean(), angles.mean(), angles.std(), group=like.group)
            for times, angles in zip(
                np.array_split(times_s, n_bins), np.array_split(angles_deg, n_bins), strict=True
            )
        ]

    def _angles_deg(self, times_s: Floats) -> Floats:
        """Follow the sky if the bins did so far; angles from a file go on at their latest rate."""
        first, last = _latest(self.bins)
        if self.pointing is not None:
            return last.angle_deg + _turns_deg(self.pointing, np.append(last.time_s, times_s))
        rate = (last.angle_deg - first.angle_deg) / max(last.time_s - first.time_s, 1e-3)
        return last.angle_deg + rate * (times_s - last.time_s)


def _latest(bins: Sequence[Bin]) -> tuple[Bin, Bin]:
    return bins[max(-3, -len(bins))], bins[-1]


def _followed_pointing(observation: Observation, first: Bin, last: Bin) -> Pointing | None:
    try:
        pointing = observation.settings.pointing()
    except InputError:
        return None
    if first is last:
        is_sky = observation.settings.instrument.rotation == "parallactic"
        return pointing if is_sky and not observation.given_angles else None
    (sky_deg,) = _turns_deg(pointing, np.array([first.time_s, last.time_s]))
    return pointing if np.isclose(sky_deg, last.angle_deg - first.angle_deg, rtol=0.05) else None


def _turns_deg(pointing: Pointing, times_s: Floats) -> Floats:
    """Return how far the sky has turned since the first of some times, at each of the others."""
    angles_deg = np.unwrap(pointing.parallactic_angle_deg(times_s), period=360)
    return angles_deg[1:] - angles_deg[0]
