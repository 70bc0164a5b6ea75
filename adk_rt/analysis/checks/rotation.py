"""Does the field turn the way that the settings and the times say?"""

from dataclasses import replace

import numpy as np

from adk_rt.analysis.checks.frames import sole_witness
from adk_rt.analysis.checks.scene import check_scene
from adk_rt.analysis.noise.drift import DriftWhitener
from adk_rt.analysis.noise.joint import JointWhitener
from adk_rt.analysis.search.companions import WORTH_REMOVING_SNR, Search
from adk_rt.analysis.search.fit import whitened_model
from adk_rt.analysis.search.significance import DETECTION_PROBABILITY, MULTIPLE_PROBABILITY
from adk_rt.analysis.search.solution import Solution, orthogonal_part
from adk_rt.analysis.search.twins import Twins
from adk_rt.analysis.sources.binary import Source
from adk_rt.observation import Check
from adk_rt.optics.geometry import Geometry

# From the middle of the night, half a step moves a source at 5 λ/B by a quarter of λ/B.
_TURNS_DEG = np.arange(-126.0, 127.0, 12.0)
# A plate scale that differs by 1 % between the axes changes the apparent rate by as much.
_RATE_TOLERANCE = 0.03
_RATE_SIGMAS = 4.0
_RATE_STEPS = 3


def check_turning(adk: Solution, witness: Solution) -> Check | None:
    """ADK removes a companion that does not turn, but the images of `witness` still show it."""
    # A mask's fringes are lopsided anyway; and beside a companion that turns, it is a ghost.
    if adk.detected or adk.search.geometry.model.is_mask:
        return None
    left = witness.search.left_in_images(())
    if left is None or (point := left.fixed_point()) is None:
        return None
    message = (
        f"a source at {point.separation_mas:.0f} mas, of contrast {point.contrast:.0f}, stays "
        "fixed on the detector while the field angles change; unless it is a ghost, the field did "
        'not turn, so set instrument.rotation to "fixed" and add a calibrator'
    )
    return Check("rotation", False, message)


def check_sense(found: Solution) -> Check:
    """Search again with the rotation reversed, as an unknown mirror would have it."""
    other = _rival(found, -1.0, DETECTION_PROBABILITY / 2)
    if other is None:
        return Check("rotation", True, "nothing fits better with the rotation reversed")
    # Times from the other side of the sky can reverse the rotation too, but not exactly.
    best, rate = _best_rate(found, other, -1.0)
    if abs(rate + 1) >= _RATE_TOLERANCE:
        return _other_rate(best.sources[best.clearest], rate)
    return _reversed(other.sources[other.clearest], found.search.geometry)


def check_rate(found: Solution) -> Check:
    """Let the field turn faster or slower, as wrong times or coordinates would have it."""
    likeliest = _likeliest_rate(found)
    other = _rival(found, likeliest, MULTIPLE_PROBABILITY)
    best, rate = _best_rate(found, other, likeliest) if other else _best_rate(found, found, 1.0)
    if abs(rate - 1) < _RATE_TOLERANCE:
        return Check("rate", True, "nothing fits better with another rate of rotation")
    return _other_rate(best.sources[best.clearest], rate)


def _best_rate(found: Solution, start: Solution, start_rate: float) -> tuple[Solution, float]:
    """Fit the rate too, starting from the solution that one rate gave."""
    best, rate = start, start_rate
    for _ in range(_RATE_STEPS if start.detected else 0):
        change, error = _rate_change(best)
        is_wrong = abs(rate) != 1  # Then it is only a matter of saying by how much.
        if abs(change) < (error if is_wrong else max(_RATE_TOLERANCE, _RATE_SIGMAS * error)):
            break
        trial = _turned(found, rate * (1 + change)).run(len(best.sources))
        if not (trial.detected and (is_wrong or trial.beats(best))):
            break
        best, rate = trial, rate * (1 + change)
    # A source that the fit lacks can pull at the rate too, but then the images stay unexplained.
    images = check_scene(best, ()) if best is not start else None
    return (start, start_rate) if images and not images.passed else (best, rate)


def check_twins_turn(twins: Twins, geometry: Geometry) -> Check | None:
    """Twins are measured in each image, so their angle can be followed through the night."""
    span_rad, source = np.ptp(twins.angles_rad), twins.source
    if span_rad == 0:
        return None
    rates = np.radians(np.arange(-180.0, 180.0, 0.25)) / span_rad
    scatters_mas = np.array([twins.scatter_mas(rate) for rate in rates])
    # Half a turn from one image to the next looks like none, so the slowest rate is taken.
    good = rates[scatters_mas < scatters_mas.min() + 0.02 * twins.resolution_mas]
    rate = float(np.median(good[np.abs(good - good[np.abs(good).argmin()]) < 0.5 / span_rad]))
    allowed_mas = max(2 * scatters_mas.min(), 0.1 * twins.resolution_mas)
    if twins.scatter_mas() < allowed_mas:
        return Check("rotation", True, "the twins turn with the field")
    if twins.scatter_mas(-1) < allowed_mas:
        return _reversed(Source.at(twins.on_sky_mas(-1).mean(), source.contrast), geometry)
    return _other_rate(Source.at(twins.on_sky_mas(rate).mean(), source.contrast), rate)


def _reversed(source: Source, geometry: Geometry) -> Check:
    mirrored = Source.at(source.sky_mas.conjugate(), source.contrast)
    message = (
        f"with the rotation reversed there is a companion at {mirrored}; change "
        f"instrument.mirrored to {str(not geometry.mirrored).lower()}, or else the sign of "
        "the field angles"
    )
    return Check("rotation", False, message)


def _other_rate(source: Source, rate: float) -> Check:
    message = (
        f"a companion at {source.separation_mas:.0f} mas turns {rate:.2f} times as fast as the "
        "field angles say; check the times (UTC, and each frame's own), target.ra and dec, the "
        "site and the rotator"
    )
    return Check("rate", False, message)


def _turned(found: Solution, rate: float) -> Search:
    return replace(found.search, data=found.search.data.turned(rate))


def _rival(found: Solution, rate: float, probability: float) -> Solution | None:
    """Return the companions of another rate, if they are clear and explain the data better."""
    if rate == 1:
        return None
    search = _turned(found, rate)
    look = search.add_source(search.no_sources)
    # A rough fit of a bright companion leaves much of it in the noise, but so does a wrong rate.
    if look is None or look.snrs[0] < max(WORTH_REMOVING_SNR, *np.sqrt(np.abs(found.snrs))):
        return None
    other = search.run()
    is_clear = other.detected and other.false_alarm_probability < probability
    # A source that one bin alone holds fits any rate that is fast enough.
    if not is_clear or sole_witness(other, other.clearest) is not None:
        return None
    return other if not found.detected or other.beats(found) else None


def _likeliest_rate(found: Solution) -> float:
    """Return the rate, among a few and 1, whose map has the highest peak under the fitted noise."""
    whitener, field = found.whitener, found.search.field
    assert isinstance(whitener, DriftWhitener | JointWhitener)
    parts = whitener.parts if isinstance(whitener, JointWhitener) else (whitener,)
    weighted = [part.apply(part.noise.series.means) / np.sqrt(part.variances) for part in parts]
    searched = (field.rings_mas >= field.inner_mas) & (field.rings_mas <= field.outer_mas)

    def peak(rate: float) -> float:
        rings, power = np.zeros((len(searched), 1)), np.full(len(searched), 1e-300)
        for part, values in zip(parts, weighted, strict=True):
            noise, templates = part.noise, part.noise.templates
            rotations = noise.modes.mixing @ templates.rotations(noise.series.turned(rate))
            power += templates.ring_norms(rotations, 1 / part.variances)
            rings = rings + templates.correlate_rings(rotations, values)
        return float((rings.max(axis=1) / np.sqrt(power))[searched].max())

    return float(max([1.0, *_TURNS_DEG / found.search.series.rotation_deg], key=peak))


def _rate_change(found: Solution) -> tuple[float, float]:
    """Return the relative change of rate that a linear fit asks for, and its error."""
    series, whitener = found.search.series, found.whitener
    by_angle = found.search.textbook(found.sources)[1][:, 1::3].sum(axis=1)
    turns_rad = series.angles_rad - series.angles_rad.mean()
    slopes = whitened_model(found.sources, found.search.textbook, whitener)[1]
    change = orthogonal_part(whitener.apply(-turns_rad[:, None] * by_angle).ravel(), slopes)
    norm = max(float(np.linalg.norm(change)), 1e-150)
    excess = whitener.rings.excess_at(found.sources[found.clearest].separation_mas)
    return float(change @ found.residual / norm**2), float(excess / norm)
