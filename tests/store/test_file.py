import gzip
import io
import json
import zlib

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from adk_rt.base.errors import InputError
from adk_rt.store.file import is_observation_file, read_observations, read_view, write_observation
from adk_rt.store.records import FORMAT
from tests.observations import assert_identical, made_up_observation

TARGET = made_up_observation("α Oph <b>'=1+1\n")


@pytest.fixture(scope="module")
def whole():
    file = io.BytesIO()
    write_observation(file, TARGET)
    return file.getvalue()


def test_a_file_gives_back_the_target_its_calibrators_and_its_view(tmp_path):
    calibrator = made_up_observation("31 Boo", pooled=True, id="cal", state="closed")
    empty = made_up_observation(bins=(), first_frame_s=None, last_frame_s=None, resume={})
    path = tmp_path / "été.fits"

    write_observation(path, TARGET, [calibrator, empty], view={"left_out": ["0.0"]})

    assert_identical(read_observations(path), [TARGET, calibrator, empty])
    assert read_view(path) == {"left_out": ["0.0"]}
    assert list(tmp_path.iterdir()) == [path]


def test_any_fits_reader_sees_the_arrays(whole):
    with fits.open(io.BytesIO(whole)) as hdus:
        hdus.verify("exception")
        assert np.array_equal(hdus["0/bin:0.0/image"].data, TARGET.bins[1].image)


def test_a_gzipped_file_opens(whole, tmp_path):
    (path := tmp_path / "observation.fits.gz").write_bytes(gzip.compress(whole))
    assert_identical(read_observations(path), [TARGET])


def test_what_a_later_release_adds_is_ignored(whole, tmp_path):
    with fits.open(io.BytesIO(whole)) as hdus:
        contents = json.loads(hdus["CONTENTS"].data.tobytes())
        records = contents["observations"][0]
        records["weather"] = {"fields": {}, "arrays": []}
        for record in records.values():
            record["fields"]["added"] = 1
        settings = records["summary"]["fields"]["settings"]
        settings["added"] = settings["frames"]["added"] = {"a": 1}
        settings["observations"][0]["added"] = [{"a": 1}]
        text = json.dumps(contents).encode()
        hdus["CONTENTS"].data = np.frombuffer(text, np.uint8)
        hdus["CONTENTS"].header["CRC32"] = zlib.crc32(text)
        hdus.writeto(tmp_path / "later.fits")

    assert_identical(read_observations(tmp_path / "later.fits"), [TARGET])


def test_a_newer_format_is_refused(whole, tmp_path):
    (path := tmp_path / "newer.fits").write_bytes(whole)
    fits.setval(path, "ADKFORM", value=FORMAT + 1)
    with pytest.raises(InputError, match=rf"format {FORMAT + 1}, from a newer version.*upgrade"):
        read_observations(path)


def test_other_files_are_refused(tmp_path):
    fits.writeto(tmp_path / "image.fits", np.zeros((2, 2)))
    (tmp_path / "empty.fits").touch()
    for name in ("image.fits", "empty.fits", "absent.fits", "."):
        assert not is_observation_file(tmp_path / name)
        with pytest.raises(InputError, match="observation file"):
            read_observations(tmp_path / name)


@given(place=st.floats(0, 1, exclude_max=True), cut=st.booleans())
def test_damage_is_reported_or_harmless(whole, tmp_path_factory, place, cut):
    at = int(place * len(whole))
    path = tmp_path_factory.getbasetemp() / "damaged.fits"
    path.write_bytes(whole[:at] + (b"" if cut else bytes([whole[at] ^ 1]) + whole[at + 1 :]))
    try:
        observations = read_observations(path)
    except InputError as error:
        assert str(path) in str(error)
    else:  # Only padding or a comment was hit.
        assert_identical(observations, [TARGET])
