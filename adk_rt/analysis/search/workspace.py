"""Sort epochs into the analyses that they allow, and share what is slow to build between them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from adk_rt.analysis.data.calibrators import change_basis, kl_projection, mean_calibrator
from adk_rt.analysis.data.epochs import (
    MIN_ROTATION_DEG,
    Epoch,
    Series,
    adk_series,
    classical_series,
    raw_series,
)
from adk_rt.analysis.data.field import Field
from adk_rt.analysis.data.observable import METHODS, Observable
from adk_rt.analysis.data.visibilities import values_of
from adk_rt.analysis.noise.covariance import FrameCovariance, as_sampled, pool_covariance
from adk_rt.analysis.noise.drift import DriftNoise
from adk_rt.analysis.noise.per_bin import BinNoise
from adk_rt.analysis.noise.visibilities import visibility_covariance, whole_visibilities
from adk_rt.analysis.noise.whitener import NoiseModel
from adk_rt.analysis.search.channels import Channel
from adk_rt.analysis.search.companions import Search
from adk_rt.analysis.sources.templates import RingTemplates
from adk_rt.base.arrays import Complexes, Floats
from adk_rt.base.caching import cached_property
from adk_rt.observation import Scatter
from adk_rt.optics.geometry import Geometry
from adk_rt.settings.schema import NoiseName, Settings


@dataclass(frozen=True)
class Options:
    """The choices that an analysis leaves open; the settings of the same names describe them."""

    noise: NoiseName = "drift"
    max_separation_mas: float | None = None
    calibration: Literal["mean", "kl"] = "mean"
    kl_modes: int | None = None
    visit_bias: Literal["separate", "shared"] = "separate"
    limit_false_alarm_probability: float = 0.01
    limit_completeness: float = 0.95
    precalibrated: bool = False  #: the kernel phases were calibrated elsewhere

    @classmethod
    def of(cls, settings: Settings) -> "Options":
        return cls(**settings.analysis.model_dump(), **settings.search.model_dump())


def arrange(epochs: Sequence[Epoch], options: Options) -> dict[str, Series]:
    """Return the series of each analysis that the epochs allow."""
    epochs = [as_sampled(epoch) for epoch in epochs]
    targets = [epoch for epoch in epochs if epoch.role == "target"]
    calibrators = [epoch for epoch in epochs if epoch.role == "calibrator"]
    if not targets:
        return {}
    series = {"none": raw_series(targets)}
    if calibrators:
        series["calibrator"] = classical_series(targets, mean_calibrator(calibrators))
    elif options.precalibrated:
        series["calibrator"] = classical_series(targets, _perfect_calibrator(targets[0]))
    adk = adk_series(targets, options.visit_bias == "shared")
    if adk.rotation_deg > MIN_ROTATION_DEG:
        series["rotation"] = adk
    is_whole = all(epoch.visibilities for epoch in targets)
    return {
        name: series[method.calibration]
        for name, method in METHODS.items()
        if method.calibration in series and (is_whole or method.observable == "kernel phases")
    }


def _perfect_calibrator(like: Epoch) -> Epoch:
    """Return no bias and no noise. What another's calibration left is then fitted as a mismatch."""
    return Epoch(10**6 * like.count, np.zeros_like(like.mean), like.time_s, 0.0, role="calibrator")


@dataclass(frozen=True, eq=False)
class Workspace:
    """The target's frame covariance and templates, in one observable."""

    targets: tuple[Epoch, ...]
    observable: Observable
    field: Field
    pooled_scatter: Scatter | None = None
    projection: Floats | None = None  #: from the observation's kernels to these, if they differ

    @classmethod
    def of(
        cls,
        epochs: Sequence[Epoch],
        geometry: Geometry,
        options: Options,
        pooled_scatter: Scatter | None = None,
    ) -> "Workspace":
        """Return the workspace of the observation's own kernels."""
        targets = tuple(as_sampled(epoch) for epoch in epochs if epoch.role == "target")
        rotation_deg = float(np.ptp([epoch.angle_deg for epoch in targets] or [0]))
        field = Field.of(geometry, options.max_separation_mas, rotation_deg)
        return cls(targets, Observable.kernel_phases(geometry), field, pooled_scatter)

    @property
    def geometry(self) -> Geometry:
        return self.observable.geometry

    def on(self, field: Field) -> "Workspace":
        """Return the workspace of another field, with the same frame covariance."""
        moved = replace(self, field=field)
        vars(moved)["frames"] = self.frames
        return moved

    def projected(self, rows: Floats) -> "Workspace":
        """Return the workspace of the kernels `rows @ kernels`."""
        return Workspace(
            tuple(change_basis(epoch, rows) for epoch in self.targets),
            self.observable.combined(rows),
            self.field,
            self.pooled_scatter and self.pooled_scatter.projected(rows),
            rows if self.projection is None else rows @ self.projection,
        )

    def by_analysis(self, epochs: Sequence[Epoch], options: Options) -> dict[str, "Workspace"]:
        """Return the workspace of each analysis; nothing is computed until it is used."""
        calibrators, calibrated = [e for e in epochs if e.role == "calibrator"], self
        if calibrators and options.calibration == "kl":
            own = self.project(raw_series(calibrators)).epochs
            calibrated = self.projected(kl_projection(own, options.kl_modes))
        spaces = {"raw": self, "classical": calibrated, "adk": calibrated}
        is_whole = all(epoch.visibilities for epoch in self.targets)
        return spaces | {"adv": VisibilitySpace.beside(self)} if is_whole else spaces

    @cached_property
    def frames(self) -> FrameCovariance:
        return pool_covariance(self.targets, self.observable, self.pooled_scatter)

    @cached_property
    def templates(self) -> RingTemplates:
        return RingTemplates.build(self.observable, self.field, self.frames.basis)

    def project(self, series: Series) -> Series:
        """Return a series in this workspace's kernels."""
        if self.projection is None:
            return series
        return Series(tuple(change_basis(e, self.projection) for e in series.epochs), series.bias)

    def search(self, series: Series, noise: NoiseName) -> Search:
        """Set up the search of a series under one noise model. The paper's take phases alone."""
        series = self.project(series)
        model: NoiseModel = DriftNoise.of(series, self.frames, self.templates)
        if noise != "drift" and not self.observable.has_amplitudes:
            rough = model.rough_whiteners
            model = BinNoise(
                series, self.frames, self.observable, self.field, noise == "paper", rough
            )
        return Search(Channel(series, self.observable, model), self.field)


@dataclass(frozen=True, eq=False, kw_only=True)
class VisibilitySpace(Workspace):
    """The workspace of whole visibilities. Its epochs keep the scatter of their kernel phases."""

    kernels: Workspace

    @classmethod
    def beside(cls, kernels: Workspace, *, amplitudes: bool = True) -> "VisibilitySpace":
        """Return that of the same epochs as a workspace of kernel phases."""
        observable = whole_visibilities(kernels.geometry, amplitudes=amplitudes)
        return cls(kernels.targets, observable, kernels.field, kernels=kernels)

    @cached_property
    def frames(self) -> FrameCovariance:
        return visibility_covariance(self.targets, self.observable, self.field, self.kernels.frames)

    def project(self, series: Series) -> Series:
        reference = np.average(_means(self.targets), 0, [epoch.count for epoch in self.targets])
        values = values_of(_means(series.epochs), reference, self.observable)
        pairs = zip(self.kernels.project(series).epochs, values, strict=True)
        return Series(tuple(replace(epoch, mean=mean) for epoch, mean in pairs), series.bias)


def _means(epochs: Sequence[Epoch]) -> Complexes:
    return np.array([epoch.visibilities.mean for epoch in epochs if epoch.visibilities])
