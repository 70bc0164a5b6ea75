"""Times, coordinates, the parallactic angle, and the way from the sky to the detector."""

import functools
import re
from dataclasses import dataclass
from datetime import UTC, datetime, time

import erfa
import numpy as np
from numpy.typing import ArrayLike

from adk_rt.base.arrays import Floats
from adk_rt.base.errors import InputError, thread_warnings
from adk_rt.base.textfile import plain_signs

MAS_PER_RAD = 180 / np.pi * 3.6e6
SIDEREAL_RATE_RAD_S = 7.292115146706979e-5

_UNIX_EPOCH_MJD = 40587.0
_UNIX_EPOCH_JD = _UNIX_EPOCH_MJD + 2400000.5
# The apparent place drifts by milliarcseconds in this time, so the Earth's turn is all that
# changes between anchors. A fixed grid makes the angle a function of the time stamp alone.
_ANCHOR_S = 600.0
_STEP_NORTH_RAD = 1e-6  # Far above float64's rounding, and far below any curvature.


def parse_utc(value: str | datetime) -> float:
    """Return Unix seconds for an ISO time, which is UTC unless it names a zone."""
    try:
        moment = datetime.fromisoformat(value.strip()) if isinstance(value, str) else value
    except ValueError:
        raise InputError(f"{value!r} is not an ISO time; write 2019-03-21T13:40:00") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def format_utc(time_s: float, timespec: str = "seconds") -> str:
    """Return Unix seconds as an ISO time that ends in Z."""
    return datetime.fromtimestamp(time_s, UTC).isoformat(timespec=timespec).replace("+00:00", "Z")


def mjd_to_unix_s(mjd: float) -> float:
    """Return the Unix time of a modified Julian date."""
    return (mjd - _UNIX_EPOCH_MJD) * 86400


def unix_to_mjd(time_s: float) -> float:
    """Return the modified Julian date of a Unix time."""
    return _UNIX_EPOCH_MJD + time_s / 86400


def wrapped_deg(angles_deg: ArrayLike, period: float = 360.0) -> Floats:
    """Return angles less the whole turns, within half a period of zero."""
    return (np.asarray(angles_deg) + period / 2) % period - period / 2


def parse_ra_deg(value: str | float) -> float:
    """Read a right ascension: sexagesimal hours, or a number in degrees."""
    degrees = _parse_angle_deg(value, "hourangle")
    if not 0 <= degrees <= 360:
        raise InputError(f'{value!r:.60} is not a right ascension; write "15:15:11.4", or degrees')
    return degrees


def parse_dec_deg(value: str | float) -> float:
    """Read a declination: sexagesimal degrees, or a number in degrees."""
    degrees = _parse_angle_deg(value, "deg")
    if not -90 <= degrees <= 90:
        raise InputError(f'{value!r:.60} is not a declination; write "+04:56:22", or degrees')
    return degrees


def _parse_angle_deg(value: str | float | time, sexagesimal_unit: str) -> float:
    """Return degrees, or NaN for anything that is not an angle."""
    if isinstance(value, time):  # What TOML makes of 15:15:11.4 with no quotes.
        value = value.isoformat()
    if not isinstance(value, str):
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        return float(value) if is_number and abs(value) <= 360 else np.nan
    text = plain_signs(value).strip().lower().replace(",", ".").replace("''", '"')
    text = re.sub(r"^([+-])\s+", r"\1", text.translate(str.maketrans("’”º", "'\"°")))
    text = re.sub(r"""([s"″])(\.\d+)$""", r"\2\1", text)  # Catalogues print 11s.4.
    try:
        return float(text)
    except ValueError:
        from astropy.coordinates import Angle

    try:
        with thread_warnings("error"):
            return float(Angle(text, unit=sexagesimal_unit).deg)
    except (ValueError, Warning):
        return np.nan


@dataclass(frozen=True)
class Pointing:
    """A star (ICRS) seen from a site. It needs no Earth-orientation tables, so no network."""

    ra_deg: float
    dec_deg: float
    latitude_deg: float
    longitude_deg: float  #: east positive
    height_m: float = 0.0

    def north_of_date_deg(self, times_s: ArrayLike) -> Floats:
        """Return the position angle, from ICRS north, of the pole about which the sky turns.

        Precession has moved that pole by 20″ a year since 2000.
        """
        return np.degrees(self.apparent_rad(times_s)[2])

    def apparent_rad(self, times_s: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """Return the hour angle, in [-π, π), the declination and north, of date and in vacuum."""
        times = np.asarray(times_s, dtype=np.float64)
        slots = np.floor(times / _ANCHOR_S) * _ANCHOR_S
        anchors, index = slots.ravel()[:1], np.zeros(times.shape, int)
        if (slots.ravel() != anchors).any():  # Few blocks of frames need the sorting.
            anchors, index = np.unique(slots, return_inverse=True)
        places = np.array([_apparent_place(self, float(anchor)) for anchor in anchors])
        places = places.reshape(-1, 3)[index]
        hour_angle = places[..., 0] + SIDEREAL_RATE_RAD_S * (times - anchors[index])
        return (hour_angle + np.pi) % (2 * np.pi) - np.pi, places[..., 1], places[..., 2]

    def parallactic_angle_deg(self, times_s: ArrayLike) -> Floats:
        """Return the angle from ICRS north to the zenith, continuous through the transit.

        It runs through 0 for a star that transits south of the zenith, else through 180.
        """
        hour_angle, dec, north = self.apparent_rad(times_s)
        latitude = np.radians(self.latitude_deg)
        angle = np.degrees(erfa.hd2pa(hour_angle, dec, latitude))
        return np.where(dec > latitude, angle % 360, angle) + np.degrees(north)

    def altitude_deg(self, times_s: ArrayLike) -> Floats:
        """Return the star's height above the horizon."""
        hour_angle, dec, _ = self.apparent_rad(times_s)
        _, altitude = erfa.hd2ae(hour_angle, dec, np.radians(self.latitude_deg))
        return np.degrees(altitude)


@functools.lru_cache(maxsize=1024)
def _apparent_place(pointing: Pointing, time_s: float) -> tuple[float, float, float]:
    """Return the hour angle, the declination and the position angle of north, all of date [rad]."""
    # The star, and a point just to its ICRS north.
    star = np.radians(pointing.ra_deg), np.radians(pointing.dec_deg) + np.r_[0, _STEP_NORTH_RAD]
    site = np.radians([pointing.longitude_deg, pointing.latitude_deg])
    no_motion, no_polar_motion, vacuum = (0.0,) * 4, (0.0, 0.0), (0.0, 0.0, 0.0, 1.0)
    date = (_UNIX_EPOCH_JD, time_s / 86400, 0.0)  # UT1 = UTC, which holds to 0.9 s.
    # ERFA calls a year past its table of leap seconds dubious; a second of TT is harmless here.
    with thread_warnings("ignore"):
        _, _, hour_angles, decs, *_ = erfa.atco13(
            *star, *no_motion, *date, *site, pointing.height_m, *no_polar_motion, *vacuum
        )
    # Hour angles grow westwards, which makes this the angle from ICRS north to that of date.
    north = erfa.pas(hour_angles[0], decs[0], hour_angles[1], decs[1])
    return float(hour_angles[0]), float(decs[0]), float(north)


def to_detector(
    east: ArrayLike, north: ArrayLike, field_angle_deg: ArrayLike, mirrored: bool
) -> tuple[Floats, Floats]:
    """Return the detector offsets (x, y) of sky offsets, in the same unit.

    A source at position angle θ lies at θ − ψ, counted from +y towards −x (+x if mirrored).
    """
    turn = np.radians(field_angle_deg)
    left = np.multiply(east, np.cos(turn)) - np.multiply(north, np.sin(turn))
    up = np.multiply(north, np.cos(turn)) + np.multiply(east, np.sin(turn))
    return (left if mirrored else -left), up
