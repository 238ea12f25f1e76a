"""Image files as cameras and editors save them."""

import numpy as np
import pytest
from PIL import ExifTags, Image

import pyomo_ocp as ocp

camera = ocp.camera
STATE = {"R_C": 25, "phi": 15, "h_C": 12, "R_N": 10, "R_F": 30, "h_F": 6, "alpha": 10}


@pytest.fixture(scope="module")
def frame():
    return camera.render(STATE, camera.View(rows=480, columns=700), seed=0)


def in_mode(frame, mode):
    if mode == "I;16":
        return Image.fromarray(frame.astype(np.uint16) * 257)
    if mode == "F":
        return Image.fromarray(frame.astype(np.float32) / 255)
    if mode == "P":  # whose indices are not the grey values
        image = Image.fromarray(255 - frame)
        image.putpalette(np.repeat(np.arange(255, -1, -1), 3).tolist())
        return image
    return Image.fromarray(frame).convert(mode)


@pytest.mark.parametrize(
    ("suffix", "mode"),
    [("png", mode) for mode in ("L", "RGB", "RGBA", "LA", "P", "I;16")]
    + [("tif", mode) for mode in ("L", "RGB", "I;16", "F", "CMYK")]
    + [("bmp", mode) for mode in ("L", "RGB", "P")],
)
def test_lossless_files_give_the_same_grey_values(frame, tmp_path, suffix, mode):
    path = tmp_path / f"frame.{suffix}"
    in_mode(frame, mode).save(path)
    assert np.abs(camera.read_image(path) - frame / 255).max() < 1e-6


@pytest.mark.parametrize(("suffix", "mode"), [("jpg", "L"), ("jpg", "RGB"), ("tif", "I;16")])
def test_a_file_is_measured(frame, tmp_path, suffix, mode):
    in_mode(frame, mode).save(tmp_path / f"frame.{suffix}")
    values = camera.outline(str(tmp_path / f"frame.{suffix}"), camera.Calibration(9.2)).values
    assert (values["D_C"], values["h_C"]) == pytest.approx((50, 12), abs=0.5 / 9.2)


@pytest.mark.parametrize("form", ["12 bit", "dim", "orange"])
def test_the_brightness_and_colour_do_not_matter(frame, form):
    pixels = {
        "12 bit": frame.astype(np.uint16) * 16,
        "dim": 40 + frame // 3,
        "orange": frame[..., None] * [1, 0.5, 0.1],
    }[form]
    values = camera.outline(pixels, camera.Calibration(9.2)).values
    assert values["D_C"] == pytest.approx(50, abs=0.25 / 9.2)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_the_exif_orientation_is_applied(frame, tmp_path, suffix):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6  # to be turned clockwise
    Image.fromarray(np.rot90(frame)).save(tmp_path / f"frame.{suffix}", exif=exif)
    assert np.abs(camera.read_image(tmp_path / f"frame.{suffix}") - frame / 255).mean() < 0.02


def test_what_is_transparent_is_black(tmp_path):
    Image.new("RGBA", (40, 40), (255, 255, 255, 0)).save(tmp_path / "clear.png")
    assert camera.read_image(tmp_path / "clear.png").max() == 0


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "bmp"])
@pytest.mark.parametrize("kept", [0, 20, 5000])
def test_a_file_that_is_cut_off_is_refused(frame, tmp_path, suffix, kept):
    path = tmp_path / f"frame.{suffix}"
    Image.fromarray(frame).save(path)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ocp.DataError, match=r"damaged.*Save"):
        camera.read_image(path)


@pytest.mark.parametrize("side", [8000, 10000, 14000])
def test_a_huge_file_is_refused(tmp_path, side):
    Image.new("1", (side, side)).save(tmp_path / "huge.png", compress_level=1)
    with pytest.raises(ocp.DataError, match="Crop it"):
        camera.read_image(tmp_path / "huge.png")


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    for path in tmp_path / "absent.png", tmp_path:
        with pytest.raises(ocp.DataError, match="Check the path"):
            camera.read_image(path)


@pytest.mark.parametrize("pixels", [None, np.zeros(100), np.zeros((3, 50, 50)), np.zeros((5, 5))])
def test_what_is_no_frame_is_refused(pixels):
    with pytest.raises(ocp.DataError, match="Give"):
        camera.outline(pixels, camera.Calibration(9.2))
