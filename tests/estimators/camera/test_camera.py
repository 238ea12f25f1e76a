"""The camera measurement, on synthetic frames of known shapes and against Werner (2014)."""

import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erf

import pyomo_ocp as ocp
from pyomo_ocp.estimators.camera.edges import Picture
from pyomo_ocp.estimators.camera.geometry import Rays

camera = ocp.camera
PIXEL = 1 / 9.2
LOWER, UPPER = camera.View(tilt=3, rows=480), camera.View(tilt=-3, rows=480)
IDEAL = camera.View(blur=0, noise=0, uneven=0, rows=480)
BELOW, ABOVE = camera.Calibration(9.2, tilt=3), camera.Calibration(9.2, tilt=-3)
FEED = {"R_F": 40, "h_F": 5, "alpha": 15}
CONE = {"R_C": 34.94, "phi": 20.63, "h_C": 13.95, "R_N": 10.68} | FEED  # figure 4.10b
CYLINDER = {"R_C": 50, "phi": 0, "h_C": 13.5, "R_N": 10, "R_F": 50, "h_F": 4.5, "alpha": 0}


def measured(state, seed=0, **setting):
    frames = (camera.render(state, replace(view, **setting), seed) for view in (LOWER, UPPER))
    return camera.measure(*frames, BELOW, ABOVE)


@pytest.mark.parametrize(("distance", "excess"), [(750, 0.763), (1000, 0.426), (1250, 0.272)])
def test_equation_3_14(distance, excess):
    assert camera.diameter_from_chord(150, distance) - 150 == pytest.approx(excess, abs=0.001)


def test_table_3_3():
    diameters = np.array([25, 50, 75, 100, 125, 150])
    widths = np.array([225.76, 453.95, 683.40, 913.32, 1145.56, 1378.81])
    density = camera.pixel_density(diameters, widths)
    assert density == pytest.approx(9.1596, abs=1e-4)
    errors = [-0.35, -0.44, -0.39, -0.29, 0.06, 0.53]
    assert widths / density - diameters == pytest.approx(errors, abs=0.01)


@pytest.mark.parametrize("angle", [0, 20, 45, 87])
def test_a_blurred_straight_edge_is_located_within_a_fiftieth_of_a_pixel(angle):
    normal = np.array([math.sin(math.radians(angle)), math.cos(math.radians(angle))])
    beyond = (np.moveaxis(np.mgrid[:80, :80], 0, -1) - 40.3) @ normal
    guesses = 40 + np.linspace(-2, 2, 9)[:, None] * normal
    points = Picture.of(erf(beyond / math.sqrt(2))).locate(guesses, normal)
    assert (points - 40.3) @ normal == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("tilt", [0, 3, 15])
def test_a_round_contour_gives_a_sphere_from_any_tilt(tilt):
    seen = 9200 * math.tan(math.asin(40 / 1000))
    angles = np.linspace(-1.5, 1.5, 1000)
    contour = [599.5, 799.5] + seen * np.column_stack([np.sin(angles), np.cos(angles)])
    rays = Rays(camera.Calibration(9.2, tilt=tilt), (1200, 1600), 799.5)
    heights = np.linspace(-30, 30, 13)
    radii = rays.radii(contour, heights + 1000 * math.sin(math.radians(tilt)))
    assert radii == pytest.approx(np.sqrt(40**2 - heights**2), abs=0.005)


def test_a_disc_is_rendered_as_wide_as_its_tangents_open():
    row = camera.render_disc(150, replace(IDEAL, tilt=0, distance=600))[240].astype(float)
    width = np.sum(row - row.min()) / np.ptp(row)
    assert width == pytest.approx(2 * 9.2 * 600 * math.tan(math.asin(75 / 600)), abs=0.02)


def test_the_front_of_the_line_is_rendered_in_perspective():
    column = camera.render(CYLINDER, IDEAL)[340:350, 800].astype(float)
    row = 340 + np.sum(column.max() - column) / np.ptp(column)
    tilt = math.radians(3)
    elevation = math.atan2(1000 * math.sin(tilt) - 13.5, 1000 * math.cos(tilt) - 50)
    assert row == pytest.approx(240 - 9200 * math.tan(elevation - tilt), abs=0.13)


def test_frames_have_the_noise_and_the_uneven_light_asked_for():
    frame = camera.render(CYLINDER, seed=0) / 255
    assert frame.shape == (1200, 1600)
    assert frame[-200:, :200].std() == pytest.approx(0.02, rel=0.05)
    crystal = camera.render(CYLINDER, camera.View(noise=0), seed=0)[800:1100, 400:1200]
    assert 0.8 * 0.75 * 255 <= crystal.min() < crystal.max() - 5


def test_the_cone_of_figure_4_10_is_measured_in_full_frames():
    values = measured(CONE, rows=1200, aim=(4.3, -7.1))
    lengths = {name: CONE[name] for name in ("R_C", "R_F", "h_C", "h_F")}
    lengths |= {"D_C": 69.88, "D_F": 80, "h_I": 15, "h_G": 33.95}
    assert {name: values[name] for name in lengths} == pytest.approx(lengths, abs=PIXEL / 4)
    assert values["R_N"] == pytest.approx(10.68, abs=PIXEL)
    assert (values["phi"], values["alpha"]) == pytest.approx((20.63, 15), abs=1)
    assert values["V"] == pytest.approx(34494, rel=0.005)


def test_the_frames_show_the_volume_of_the_state():
    assert measured(CONE | {"V": 38000})["V"] == pytest.approx(38000, rel=0.005)


@pytest.mark.parametrize("count", [12, pytest.param(150, marks=pytest.mark.slow)])
def test_diameters_are_measured_to_a_quarter_of_a_pixel(count):
    rng, errors = np.random.default_rng(count), []
    ranges = {"R_C": (15, 76), "phi": (-10, 30), "h_C": (11, 15), "R_N": (8, 12)}
    ranges |= {"R_F": (20, 62), "h_F": (2, 9), "alpha": (0, 20)}
    for _ in range(count):
        state = {name: rng.uniform(*ends) for name, ends in ranges.items()}
        values = measured(state, rng, blur=1, noise=0.02, aim=tuple(rng.uniform(-2, 2, 2)))
        errors.append([values["D_C"] - 2 * state["R_C"], values["D_F"] - 2 * state["R_F"]])
    assert np.sqrt(np.mean(np.square(errors), axis=0)).max() < PIXEL / 4


def test_perspective_matters_and_is_corrected():
    frame = camera.render(CYLINDER | {"R_C": 75}, replace(LOWER, distance=620), 0)
    seen = camera.outline(frame, camera.Calibration(9.2, distance=620))
    assert seen.values["D_C"] == pytest.approx(150, abs=PIXEL / 4)
    assert (seen.edges["right"][-1, 1] - seen.edges["left"][-1, 1]) * PIXEL > 151


def test_the_angle_is_the_present_one_on_a_crystal_that_bends():
    lengths = np.linspace(-30, 0, 151)
    radii = CONE["R_C"] + math.tan(math.radians(CONE["phi"])) * lengths + 0.02 * lengths**2
    frame = camera.render(CONE, IDEAL, grown=np.column_stack([lengths, radii]))
    assert camera.outline(frame, BELOW).values["phi"] == pytest.approx(CONE["phi"], abs=0.3)


def test_what_the_melts_shoulder_hides_is_missing():
    values = measured(CYLINDER | {"R_C": 75, "phi": 25, "h_C": 11})
    assert np.isnan([values["V"], values["R_N"]]).all()
    assert values["D_C"] == pytest.approx(150, abs=PIXEL / 2)


def test_discs_give_the_pixel_density():
    view = replace(UPPER, pixels_per_mm=9.17, distance=700, aim=(2, 5))
    frames = [camera.render_disc(diameter, view, 0) for diameter in (25, 100, 150)]
    found = camera.calibrate(frames, [25, 100, 150], distance=700, tilt=-3)
    assert 150 * found.pixels_per_mm == pytest.approx(150 * 9.17, abs=0.1)
    with pytest.raises(ocp.DataError, match="order of the frames"):
        camera.calibrate(frames, [100, 25, 150])
    with pytest.raises(ocp.DataError, match="no two straight sides"):
        camera.calibrate([np.zeros((100, 100))], [25])


@pytest.mark.parametrize("kind", ["black", "white", "noise", "ramp", "no number"])
def test_a_frame_without_edges_gives_no_number(kind):
    frame = {
        "black": np.zeros((480, 1600), np.uint8),
        "white": np.full((480, 1600), 255, np.uint8),
        "noise": np.random.default_rng(0).integers(0, 256, (480, 1600), np.uint8),
        "ramp": np.tile(np.linspace(0, 1, 1600), (480, 1)),
        "no number": np.full((480, 1600), np.nan),
    }[kind]
    values = camera.measure(frame, frame, BELOW, ABOVE)
    assert len(values) == 12
    assert np.isnan(list(values.values())).all()


@pytest.mark.parametrize("state", [CONE, CYLINDER], ids=["cone", "cylinder"])
@pytest.mark.parametrize("grey", [0, 128, 255])
def test_a_half_covered_frame_gives_no_number(state, grey):
    for view, calibration in (LOWER, BELOW), (UPPER, ABOVE):
        whole = camera.render(state, view, 0)
        for half in np.s_[:240], np.s_[240:], np.s_[:, :800], np.s_[:, 800:]:
            frame = whole.copy()
            frame[half] = grey
            seen = camera.outline(frame, calibration)
            assert seen.fault
            assert np.isnan(list(seen.values.values())).all()


@pytest.mark.parametrize(
    ("part", "grey"),
    [(np.s_[290:], 20), (np.s_[250:, :400], 20), (np.s_[180:280, 600:1300], 128)],
    ids=["the neck looks like a rod", "a screen looks like a side", "the far rim looks near"],
)
def test_a_partly_covered_frame_does_not_mislead(part, grey):
    frame = camera.render(CYLINDER, LOWER, 0)
    frame[part] = grey
    assert np.isnan(list(camera.outline(frame, BELOW).values.values())).all()


def test_one_blind_camera_leaves_the_others_measurements():
    values = camera.measure(camera.render(CONE, LOWER, 0), np.zeros((480, 1600)), BELOW, ABOVE)
    assert values["D_C"] == pytest.approx(69.88, abs=PIXEL / 4)
    assert np.isnan([values["D_F"], values["h_G"]]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: camera.Calibration(0), "pixels_per_mm is 0"),
        (lambda: camera.Calibration(9.2, distance=1), "Give it in mm"),
        (lambda: camera.View(noise=-1), "noise is -1"),
        (lambda: camera.View(rows=10**5, columns=10**5), "fewer rows"),
        (lambda: camera.measure(None, None, ABOVE, BELOW), "lower camera looks up"),
        (lambda: camera.measure(None, None, 9.2, ABOVE), "no calibration"),
        (lambda: camera.render(FEED), "lacks R_C, R_N, h_C, phi"),
        (lambda: camera.render(CONE | {"V": 34.5}), "Leave V out"),
        (lambda: camera.render(CONE, grown=[(0, 30), (5, 31)]), "ends at radius 31"),
        (lambda: camera.pixel_density([25, 50], [230]), "as many diameters"),
        (lambda: camera.diameter_from_chord(150, 1), "both in mm"),
    ],
)
def test_faulty_arguments_are_named(call, message):
    with pytest.raises(ocp.ModelError, match=message):
        call()


def test_importing_the_package_loads_no_image_library():
    code = "import sys; from pyomo_ocp import *; print({'PIL', 'scipy.signal'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
