"""Pistons and low-order aberrations, from the part of the visibilities that kernels discard.

To first order the Fourier phases are linear in the wavefront. But low wind is far from small, and
a piston differs from a tilt with some coma only in its details. So each trial wavefront is imaged
in full, and fitted to the visibilities by Gauss and Newton's method.

A pupil that is the same upside down gives an even wavefront (focus, astigmatism, or one pair of
opposite quadrants against the other) the same image as its negative, and no Fourier phase. Even
terms are fitted all the same, since they lower the moduli, but only their size means anything.
"""

import numpy as np
from scipy.special import eval_jacobi

from adk_rt.base.arrays import Complexes, Floats
from adk_rt.base.caching import cached_property
from adk_rt.optics.aperture import Aperture
from adk_rt.optics.geometry import Geometry
from adk_rt.optics.sky import MAS_PER_RAD

#: What `WavefrontSensor.sense` gives [rad]. Axes are the pupil's own.
SENSED = np.dtype(
    [
        ("piston_x", float),  # the +x quadrant less the −x one
        ("piston_y", float),
        ("coma_x", float),  # Noll's coefficient of cos θ, which is an rms over the whole disc
        ("coma_y", float),
        ("trefoil_x", float),  # of cos 3θ
        ("trefoil_y", float),
        ("piston_rms", float),  # among the four quadrants, with their even part
        ("smooth_rms", float),  # of all the Zernike terms but tilt
    ]
)

# The quadrants' phases for a unit of each piston term: x, y and the even one.
_PISTONS = np.array([[1, -1, 0, 0], [0, 0, 1, -1], [1, 1, -1, -1]]) / 2
_PISTON_RAD = 1.5
# Zernike's orders (n, m), and the size to expect [rad]. It holds back what the data leave open.
_ZERNIKES = {(1, 1): 3.0, (3, 1): 0.5, (3, 3): 0.5, (2, 0): 0.2, (2, 2): 0.2, (4, 0): 0.05}
_ZERNIKES |= {(5, m): 0.05 for m in (1, 3, 5)}
# Speckles move neighbouring visibilities alike, so the misfit has only about so many free values.
_FREEDOM = 7
# A fit that leaves more than this share of the visibilities has not found the wavefront.
_MAX_MISFIT = 0.2
# Nor has one with larger pistons than this, rms, if two stars explain the moduli better.
_RIVALLED_RAD = 0.25
# An even piston near π splits the core in four, and the star is then centred on any lobe. So a fit
# may also start from these: the three pistons, and the tilts that bring a lobe to the middle.
_SPLIT_STARTS = [(0, 0, 2.4, x, y) for x, y in ((1.2, 0), (-1.2, 0), (0, 1.2), (0, -1.2))]
# An even term of zero has no slope, and would stay there.
_EVEN_START = 0.4
_MAX_STEPS, _MAX_STEP_RAD, _SETTLED_GAIN = 14, 0.4, 0.1
# The pupil's cells, whose image repeats well outside the window; and the points that shade each.
_CELLS, _POINTS = 32, 6
# In λ/D. Pixels this wide fold no frequency on to a coarse baseline.
_PIXEL = 0.53
# In radii of the window, which passes an eighth there.
_REACH = 1.2


class WavefrontSensor:
    """Fits visibilities in a `Geometry.coarse`. The pupil is turned by `rotation_deg` on it.

    A wavefront that rises towards +x is one that moves the star towards +x.
    """

    def __init__(
        self, aperture: Aperture, rotation_deg: float, geometry: Geometry, band_share: float
    ) -> None:
        """`band_share` is the filter's width over its wavelength."""
        diameter_m = aperture.diameter_m
        axis = (np.arange(_CELLS * _POINTS) + 0.5) / (_CELLS * _POINTS) - 0.5
        points = (axis + 1j * axis[:, None]) * np.exp(-1j * np.radians(rotation_deg))
        x_m, y_m = diameter_m * points.real, diameter_m * points.imag
        is_open, quadrant = aperture.is_open(x_m, y_m), aperture.quadrant(x_m, y_m)
        shares = [_cell_means(is_open & (quadrant == n)) for n in range(4)]
        self._quadrants, pupil = np.array(shares, np.float32), np.sum(shares, axis=0)
        modes, sizes, is_even = _zernikes(2 * _cell_means(is_open * points) / (pupil + 1e-9))
        self._modes = modes.astype(np.float32)

        unit_px = geometry.wavelength_m / diameter_m * MAS_PER_RAD / geometry.plate_scale_mas
        half = int(_REACH * geometry.window_radius_px / unit_px / _PIXEL)
        sky = _PIXEL * np.arange(-half, half + 1)
        waves = np.exp(-2j * np.pi * np.outer(sky, axis.reshape(_CELLS, -1).mean(axis=1)))
        self._waves = (waves / np.sinc(sky / _CELLS)[:, None]).astype(np.complex64)

        self._baselines = u = geometry.model.baselines_m @ np.array([1, 1j]) / diameter_m
        # Each colour's image has its own size, which blurs the very details that tell a piston.
        colours, weights = np.polynomial.legendre.leggauss(3)
        pixels = np.outer(1 + band_share * colours / 2, sky + 1j * sky[:, None])[..., None]
        fringes = np.exp(-2j * np.pi * (pixels * u.conj()).real)
        window = geometry.transmission(unit_px * np.abs(pixels))
        transform = np.tensordot(weights, window * fringes, 1)
        self._perfect = np.abs(np.abs(self._fields(pupil)) ** 2 @ transform)
        transform /= np.linalg.norm(self._perfect)
        self._transform = transform.astype(np.complex64).view(np.float32)

        # Seeing, jitter, pixels and the band take a share that varies slowly with the baseline.
        q = np.abs(u)
        stretches = [part(u**2 / q**power) for power in (0, 1) for part in (np.real, np.imag)]
        self._losses = np.array([q**0, q, q**2, q**3, np.exp(-8 * q), *stretches])
        self._sizes = np.r_[[_PISTON_RAD] * 3, sizes, [10.0] * len(self._losses)]
        self._starts = np.zeros((1 + len(_SPLIT_STARTS), len(self._sizes)))
        self._starts[:, 2 : 3 + len(modes)] = _EVEN_START * np.r_[0.2, sizes * is_even]
        self._starts[1:, :5] = _SPLIT_STARTS
        models = self._model(self._starts)[0]
        self._at_starts = models / np.linalg.norm(models, axis=1, keepdims=True)

    def sense(self, visibilities: Complexes) -> np.ndarray:
        """Return a SENSED for each row of shape (n, n_baselines), with NaN where none fits."""
        norms = np.linalg.norm(visibilities, axis=1, keepdims=True)
        terms, models = self._fit(seen := visibilities / norms)
        zernikes = terms[:, 3 : 3 + len(self._modes)]
        # A piston is known only within a turn, so take the turn that brings it nearest the others.
        phasors = np.exp(1j * terms[:, :3] @ _PISTONS)
        pistons = np.angle(phasors * phasors.sum(axis=1, keepdims=True).conj())
        values = np.column_stack(
            [
                2 * pistons @ _PISTONS[:2].T,
                zernikes[:, 2:6],
                pistons.std(axis=1),
                np.linalg.norm(zernikes[:, 2:], axis=1),
            ]
        )
        is_unfit = ~(np.linalg.norm(seen - models, axis=1) < _MAX_MISFIT)
        for row in np.flatnonzero(pistons.std(axis=1) > _RIVALLED_RAD):
            moduli = np.abs(seen[row])
            as_binary = 1 - ((self._binaries @ moduli) ** 2).sum(axis=1).max()
            is_unfit[row] |= as_binary < ((moduli - np.abs(models[row])) ** 2).sum()
        values[is_unfit] = np.nan
        return np.ascontiguousarray(values).view(SENSED)[:, 0]

    def _fit(self, seen: Complexes) -> tuple[Floats, Complexes]:
        """Return the pistons, Zernike terms and losses that fit each row, and their model."""
        terms = self._starts[(seen @ self._at_starts.conj().T).real.argmax(axis=1)]
        models = np.zeros_like(seen)
        rows, diagonal = np.arange(len(seen)), np.arange(len(self._sizes))
        for _ in range(_MAX_STEPS):
            models[rows], slopes = self._model(terms[rows])
            misses = (seen[rows] - models[rows]).view(float)
            misfits = (misses**2).sum(axis=1, keepdims=True)
            priors = misfits / _FREEDOM / self._sizes**2
            normal = slopes @ slopes.swapaxes(1, 2)
            normal[:, diagonal, diagonal] += priors + 0.1 * misfits  # Levenberg's damping.
            pulls = (slopes @ misses[..., None])[..., 0] - priors * terms[rows]
            steps = np.linalg.solve(normal, pulls[..., None])[..., 0]
            longest = np.abs(steps[:, : -len(self._losses)]).max(axis=1, keepdims=True)
            terms[rows] += steps / np.maximum(1, longest / _MAX_STEP_RAD)
            if not len(rows := rows[(steps * pulls).sum(axis=1) > _SETTLED_GAIN * misfits[:, 0]]):
                break
        return terms, models

    def _model(self, terms: Floats) -> tuple[Complexes, Floats]:
        """Return visibilities, and their slopes as real pairs, (n, n_terms, 2·n_baselines)."""
        pistons, zernikes, losses = np.hsplit(terms.astype(np.float32), [3, 3 + len(self._modes)])
        weights = np.exp(1j * pistons @ _PISTONS)[:, None] * np.vstack([np.ones(4), _PISTONS])
        smooth = zernikes[:, None] @ self._modes
        pupils = weights.astype(np.complex64) @ self._quadrants
        pupils *= np.cos(smooth) + 1j * np.sin(smooth)
        # The first field is the star's. Each of the others is its slope along a term, over i.
        fields = self._fields(np.concatenate([pupils, pupils[:, :1] * self._modes], axis=1))
        products = fields[:, :1].conj() * fields
        images = np.concatenate([products[:, :1].real, -2 * products[:, 1:].imag], axis=1)
        found = (images @ self._transform).view(np.complex64)
        found = found * np.exp(losses @ self._losses)[:, None]
        slopes = np.concatenate([found[:, 1:], found[:, :1] * self._losses], axis=1)
        return found[:, 0], slopes.view(float)

    def _fields(self, pupils: np.ndarray) -> np.ndarray:
        """Return the light's amplitude in each pixel, given that in each cell."""
        along_x = pupils.reshape(-1, _CELLS) @ self._waves.T
        fields = self._waves @ along_x.reshape(-1, _CELLS, len(self._waves))
        return fields.reshape(*pupils.shape[:-1], -1)

    @cached_property
    def _binaries(self) -> Floats:
        """Orthonormal bases for the moduli of bright pairs, shape (n_pairs, 3, n_baselines).

        Two stars within a few λ/D look much like a core that low wind has split.
        """
        axis = np.arange(-3, 3.1, 0.2)
        places = (axis + 1j * axis[len(axis) // 2 :, None]).ravel()
        places = places[np.abs(places) > 0.5]
        fringes = np.exp(2j * np.pi * np.outer(places, self._baselines.conj()).real)
        moduli = np.vstack([np.abs(1 + flux * fringes) for flux in (0.2, 0.35, 0.55, 0.85)])
        shapes = (self._perfect * moduli)[..., None] * self._losses[:3].T
        return np.linalg.qr(shapes)[0].swapaxes(1, 2).copy()


def _cell_means(points: np.ndarray) -> np.ndarray:
    return points.reshape((_CELLS, _POINTS) * 2).mean(axis=(1, 3)).ravel()


def _zernikes(places: Complexes) -> tuple[Floats, Floats, Floats]:
    """Return Noll's polynomials at places x + iy in the unit disc, their sizes and their parity."""
    rows = []
    for (n, m), size in _ZERNIKES.items():
        radial = eval_jacobi((n - m) // 2, 0, m, 2 * np.abs(places) ** 2 - 1)
        both = np.sqrt((n + 1) * (2 if m else 1)) * radial * places**m
        rows += [(part, size, n % 2 == 0) for part in (both.real, both.imag)[: 2 if m else 1]]
    modes, sizes, is_even = map(np.array, zip(*rows, strict=True))
    return modes, sizes, is_even
