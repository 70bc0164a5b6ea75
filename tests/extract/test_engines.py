"""The extraction on a numba whose internals have changed."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from adk_rt.base.errors import explain_wait
from adk_rt.extract import jit
from adk_rt.extract.detector import Detector
from adk_rt.extract.engines import PlainEngine, open_engine
from adk_rt.extract.screening import STAR, Cuts
from adk_rt.settings.geometry import build_geometry
from tests.imaging import settings_of, star_images

BREAKAGES = {
    "at import": "import numba; numba.core.codegen = None",
    "at compilation": """
import numba
from adk_rt.base.errors import explain_wait
from adk_rt.extract import jit, transform, vectors
vectors.cgutils = None
# Screening is not under test here, and is most of the time that compiling takes.
transform.screen_frame = jit.compiled_step(lambda pixels, n, workspace, found: None)
jit._register_steps()
transform._extract = numba.njit(transform._extract.__wrapped__)
""",
}
RUN = """
import sys, numpy
import adk_rt.reduction
from tests.extract.test_engines import extract
extract()
numpy.savez(sys.argv[1], **extract()[1])
"""


def extract():
    frames = star_images(6, shape=(56, 70), at=(27, 38), companion=(5, -7, 20))
    frames[2] = 0
    settings = settings_of(pupil={"rotation_deg": 17.0})
    geometry = build_geometry(settings)
    detector = Detector.build(frames.shape[1:], None, None, 0)
    engine, stars = open_engine(settings, geometry, detector), np.zeros(len(frames), STAR)
    # One frame is blank, one falls short of both cuts, and the rest fill two strata.
    cuts = Cuts(np.float32([[0, 0], [9, 0], [0, 0], [9, 9], [9, 0], [0, 0]]), 2)
    phases, _, _, image = engine.extract(frames, stars, cuts)
    kernels = phases @ geometry.model.kernel_matrix.T
    return engine, {"kernels": kernels, "image": image, "fates": stars["fate"]}


@pytest.mark.parametrize("breakage", BREAKAGES.values(), ids=BREAKAGES)
def test_broken_internals_give_one_warning_and_the_same_phases(breakage, tmp_path):
    engine, fast = extract()
    out = tmp_path / "plain.npz"
    command = [sys.executable, "-W", "always::RuntimeWarning", "-c", f"{breakage}\n{RUN}", out]

    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)

    assert run.returncode == 0, run.stderr
    assert run.stderr.count("cannot build the fast extraction") == 1
    assert not isinstance(engine, PlainEngine) and len(fast["kernels"]) == 4
    with np.load(out) as plain:
        # The fast engine's float32 roundings, as against the dense transform.
        assert_allclose(plain["kernels"], fast["kernels"], rtol=0, atol=5e-6)
        assert_allclose(plain["image"], fast["image"], rtol=0, atol=1e-6)
        assert_array_equal(plain["fates"], fast["fates"])


def test_numba_is_not_imported_until_something_is_compiled():
    code = "import sys, adk_rt.offline, adk_services.api.server; print('numba' in sys.modules)"

    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_a_loop_compiles_without_an_option_that_numba_has_dropped(monkeypatch):
    monkeypatch.setitem(jit._PRIVATE_OPTIONS, "_dropped", True)

    @jit.compiled
    def total(values):
        return values.sum()

    with pytest.warns(RuntimeWarning, match="_dropped") as caught:
        assert [total(np.arange(101.0)), total(np.ones(3))] == [5050, 3]
    assert len(caught) == 1


def test_a_loops_own_error_is_not_blamed_on_numba(recwarn):
    @jit.compiled
    def refuse():
        raise ValueError("its own")

    with pytest.raises(ValueError, match="its own"):
        refuse()
    assert not recwarn


def test_a_long_compilation_is_announced_once(caplog):
    explain_wait.cache_clear()

    @jit.announced
    @jit.compiled_step
    def twice(value):
        return 2 * value

    @jit.compiled
    def run(value):
        return twice(value)

    assert [run(1), run(1.5)] == [2, 3]
    assert caplog.text.count("Compiling the extraction") == 1
