"""Edges to a fraction of a pixel, as peaks of the brightness gradient (sections 3.2.4, 3.2.6)."""

from dataclasses import dataclass

import numpy as np
import scipy

_SEARCH = 5  # pixels to each side of where an edge is expected
_SMOOTHING = 1.2  # pixels across the edge
_MARGIN = 4  # pixels that the smoothing reaches
_ALONG = np.arange(-2, 3)  # pixels along the edge that are averaged
_CERTAINTY = 6  # standard deviations by which an edge must stand out of the noise


@dataclass(frozen=True, eq=False)
class Picture:
    """A frame's grey values, and what they say of its lighting."""

    values: np.ndarray
    dark: float
    bright: float
    weakest: float  # the least gradient that counts as an edge

    @classmethod
    def of(cls, values: np.ndarray) -> "Picture":
        """Survey a frame. Everything is relative to its own range, in place of eq. 3.1."""
        dark, bright = np.percentile(values[::8, ::8], [10, 99.8]).tolist()
        neighbours = np.diff(values[::16], axis=1)
        noise = float(np.median(np.abs(neighbours))) / (0.6745 * np.sqrt(2))
        gain = np.linalg.norm(_gradient(np.eye(2 * _MARGIN + 1)[_MARGIN])) / np.sqrt(len(_ALONG))
        return cls(values, dark, bright, max(_CERTAINTY * gain * noise, 0.015 * (bright - dark)))

    def level(self, share: float) -> float:
        """The grey value at a share of the way from dark to bright."""
        return self.dark + share * (self.bright - self.dark)

    def middle(self) -> float:
        """The mean column of all that glows; NaN if nothing does."""
        columns = np.nonzero(self.values[::8] > self.level(0.5))[1]
        return float(columns.mean()) if len(columns) else np.nan

    def crossings(self, column: float) -> tuple[np.ndarray, np.ndarray]:
        """The rows of all edges that cross a column, and whether each is brighter below."""
        columns = np.clip(round(column) + _ALONG, 0, self.values.shape[1] - 1)
        gradient = _gradient(self.values[:, columns].mean(axis=1))
        rows, _ = scipy.signal.find_peaks(np.abs(gradient), height=self.weakest, distance=3)
        return rows, gradient[rows] > 0

    def locate(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Move each point to the nearest edge that brightens in its direction, or make it NaN."""
        directions = np.broadcast_to(directions, points.shape)
        offsets = np.arange(-_SEARCH - _MARGIN, _SEARCH + _MARGIN + 1)
        across = directions[:, None, None] * offsets[:, None, None]
        along = (directions[:, ::-1] * [1, -1])[:, None, None] * _ALONG[:, None]
        places = np.moveaxis(points[:, None, None] + across + along, -1, 0)
        samples = scipy.ndimage.map_coordinates(self.values, places, order=1, cval=np.nan)
        strength = _gradient(samples.mean(axis=2))[:, _MARGIN:-_MARGIN]
        return points + directions * _peaks(strength, self.weakest)[:, None]

    def sides(self, rows: np.ndarray, column: float, level: float) -> list[np.ndarray]:
        """The left and right contour of what is above `level` at `column`, one point to a row."""
        first = max(rows.min() - _MARGIN, 0)
        smooth = scipy.ndimage.uniform_filter(self.values[first : rows.max() + _MARGIN], 5)
        middle = round(column)
        inner = rows[smooth[rows - first, middle] > level] - first
        outside = smooth[inner] <= level
        left = middle - outside[:, middle::-1].argmax(axis=1)
        right = middle + outside[:, middle:].argmax(axis=1)
        return [
            self.locate(np.column_stack([inner + first, ends]), _normals(smooth, inner, ends))
            for ends in (left, right)
        ]


def _gradient(profiles: np.ndarray) -> np.ndarray:
    return scipy.ndimage.gaussian_filter1d(profiles, _SMOOTHING, order=1, radius=_MARGIN)


def _peaks(strength: np.ndarray, weakest: float) -> np.ndarray:
    """The offset from the middle of each row's nearest peak, between the samples; NaN for none."""
    before, at, after = strength[:, :-2], strength[:, 1:-1], strength[:, 2:]
    is_peak = (at > weakest) & (at >= before) & (at > after)
    # A blurred step has a Gaussian gradient, whose logarithm is a parabola.
    with np.errstate(all="ignore"):
        shift = np.log(before / after) / (2 * np.log(before * after / at**2))
    offsets = np.where(is_peak, np.arange(1 - _SEARCH, _SEARCH) + shift, np.nan)
    nearest = np.nan_to_num(np.abs(offsets), nan=np.inf).argmin(axis=1)
    return offsets[np.arange(len(offsets)), nearest]


def _normals(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The direction of the gradient at some pixels (eq. 3.8)."""

    def at(down: int, right: int) -> np.ndarray:
        row = np.clip(rows + down, 0, values.shape[0] - 1)
        return values[row, np.clip(columns + right, 0, values.shape[1] - 1)]

    angle = np.arctan2(at(2, 0) - at(-2, 0), at(0, 2) - at(0, -2))
    return np.column_stack([np.sin(angle), np.cos(angle)])


def found(points: np.ndarray) -> np.ndarray:
    """The points that are not missing."""
    return points[np.isfinite(points).all(axis=1)]
