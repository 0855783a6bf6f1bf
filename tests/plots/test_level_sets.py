import io
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PathCollection
from matplotlib.contour import ContourSet
from matplotlib.patches import Rectangle

from adabatch import plots

SET, WHITE, UNDEFINED = (205, 227, 243), (255, 255, 255), (230, 230, 230)


def plane(x):
    return x[:, 0] + 2 * x[:, -1]


def surface(d=2, threshold=1.0, side="above", names="abcdef", f=plane, sd=0.05, truth=None):
    def predict(x):
        return f(x), np.full(len(x), sd)

    return plots.sample_surface(
        predict, names[:d], [0] * d, [1] * d, threshold, side, np.arange(d) / 10, range(min(d, 4)), truth
    )


def colours_at(figure, *points):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    return [tuple(pixels[int(y), int(x), :3]) for x, y in figure.axes[0].transData.transform(points)]


def contour_lines(figure):
    sets = [c for c in figure.axes[0].collections if isinstance(c, ContourSet) and not c.filled]
    return [c.get_paths()[0].vertices for c in sets]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize(
    ("others", "height", "words"), [((0.1, 0.1), 7, "Sites"), ((0.1, 0.9), 1, "projected")]
)
def test_sites_keep_their_heights_beside_an_input_that_is_fixed(others, height, words):
    curve = plots.sample_surface(
        lambda x: (plane(x), 0 * x[:, 0]), "ab", [0, 0], [1, 1], 1.0, "above", np.array([0, 0.1]), [0]
    )
    figure = plots.contour(curve, np.column_stack([[0.2, 0.6], others]), [2, 3], [7, 7])
    (dots,) = (own for own in figure.axes[0].collections if isinstance(own, PathCollection))
    assert dots.get_offsets()[:, 1].tolist() == [height] * 2
    assert legend(figure)[-1].endswith(words)


def test_slices_cover_each_pair_and_pass_through_the_anchor():
    slices = surface(6, truth=lambda x: x[:, 1]).slices
    assert [piece.axes for piece in slices] == [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)]
    x, y = np.meshgrid(*slices[0].grids, indexing="ij")
    np.testing.assert_allclose(slices[0].mean, x + 2 * 0.5)
    np.testing.assert_allclose(slices[0].truth, y)


@pytest.mark.parametrize(("side", "expected"), [("above", [WHITE, SET]), ("below", [SET, WHITE])])
@pytest.mark.parametrize("d", [1, 2])
def test_the_right_side_is_shaded(d, side, expected):
    figure = plots.contour(surface(d, side=side), [[0.5] * d], [3])
    assert colours_at(figure, (0.1, 0.1 if d == 2 else 2), (0.9, 0.8 if d == 2 else 2)) == expected


@pytest.mark.parametrize(("level", "in_band"), [(0.95, True), (0.5, False)])
def test_the_band_has_the_width_of_its_level(level, in_band):
    figure = plots.contour(surface(sd=0.1), [[0.9, 0.9]], [3], level=level)
    near, far = colours_at(figure, (0.42, 0.2), (0.38, 0.2))
    assert (near != WHITE, far) == (in_band, WHITE)


def test_contour_and_truth_lie_where_they_should_on_axes_of_any_scale():
    def f(x):
        return x[:, 0] * 1e3 + x[:, 1] / 1e8

    box = [0, 1e8], [1e-3, 2e8], 2.0, "above", [0, 1e8], [0, 1]
    sampled = plots.sample_surface(lambda x: (f(x), 0 * f(x)), "ab", *box, lambda x: f(x) + 0.25)
    figure = plots.contour(sampled, [[5e-4, 1.5e8]], [1])
    estimate, truth = contour_lines(figure)
    np.testing.assert_allclose(f(estimate), 2)
    np.testing.assert_allclose(f(truth), 1.75)
    assert (figure.axes[0].get_xlim(), figure.axes[0].get_ylim()) == ((0, 1e-3), (1e8, 2e8))


def test_sites_with_more_replicates_are_larger_and_drawn_first():
    figure = plots.contour(surface(1), [[0.1], [0.2]], [2, 50], [7.0, 8.0])
    (dots,) = [c for c in figure.axes[0].collections if isinstance(c, PathCollection)]
    assert dots.get_offsets().tolist() == [[0.2, 8], [0.1, 7]]
    assert dots.get_array().tolist() == [50, 2]
    assert dots.get_sizes()[0] > dots.get_sizes()[1]


@pytest.mark.parametrize(("threshold", "word"), [(1, "empty"), (0, "everything"), (-1, "everything")])
def test_an_empty_or_full_set_is_stated(threshold, word):
    figure = plots.contour(surface(threshold=threshold, f=lambda x: 0 * x[:, 0]), np.empty((0, 2)), [])
    assert word in figure.axes[0].texts[0].get_text()
    assert (colours_at(figure, (0.5, 0.2))[0] == WHITE) == (word == "empty")


def test_names_stay_text_and_held_values_are_stated():
    names = [r"$\oops$", "_b", "$c^^$"]
    figure = plots.contour(surface(3, names=names), [[0.5] * 3], [3], title=r"$\bad$")
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert [axes.get_xlabel() for axes in figure.axes] == [names[0], names[0], "_b"]
    assert figure.axes[0].get_title().split() == ["at", "$c^^$", "=", "0.2"]


def test_exercise_boundary_greys_out_what_is_out_of_the_money():
    sampled = surface(threshold=0, f=lambda x: np.where(x[:, 0] > 0.8, np.nan, 0.4 - x[:, 0]))
    figure = plots.exercise_boundary(sampled, [[0.4, 0.1]], [5], 15)
    assert colours_at(figure, (0.1, 0.5), (0.65, 0.5), (0.9, 0.5)) == [SET, WHITE, UNDEFINED]
    assert figure.get_suptitle() == "Exercise boundary at date 15"
    assert legend(figure) == ["Exercise", "Boundary", "95% band", "Out of the money", "Sites (r = 5)"]


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="level is 95"):
        plots.contour(surface(), [[0, 0]], [1], level=95)
    with pytest.raises(ValueError, match="sites has shape"):
        plots.contour(surface(), [[0, 0]], [1, 2])
    with pytest.raises(ValueError, match="side is 'over'"):
        surface(side="over")


def test_drawing_changes_no_setting():
    before = matplotlib.rcParams.copy()
    plots.contour(surface(), [[0, 0]], [1]).savefig(io.BytesIO(), format="svg")
    assert dict.items(matplotlib.rcParams) == dict.items(before)


@pytest.mark.slow
def test_neither_pyplot_nor_torch_is_imported():
    code = "import sys, adabatch.reporting; print({'matplotlib.pyplot', 'torch', 'hydra'} & set(sys.modules))"
    root = plots.__path__[0] + "/../.."
    assert subprocess.check_output([sys.executable, "-c", code], text=True, cwd=root).strip() == "set()"


def test_the_legend_has_the_band_as_it_looks_inside_and_outside_the_set():
    figure = plots.contour(surface(sd=0.1), [[0.9, 0.9]], [3])
    drawn = colours_at(figure, (0.7, 0.2), (0.5, 0.2))
    swatches = np.array([patch.get_facecolor()[:3] for patch in figure.legends[0].findobj(Rectangle)])
    for colour in drawn:
        assert np.abs(255 * swatches - colour).max(axis=1).min() < 2


def test_a_short_log_axis_has_ticks_between_its_decades():
    sampled = plots.sample_surface(
        lambda x: (1 + plane(x), 0 * x[:, 0]), "a", [1], [30], 9, "above", [1], [0]
    )
    (axes,) = plots.contour(replace(sampled, log_inputs=[0], log_output=True), [[2]], [3]).axes
    assert [tick for tick in axes.get_xticks() if 1 <= tick <= 30] == [1, 2, 5, 10, 20]
    assert [tick for tick in axes.get_yticks() if 4 <= tick <= 91] == [5, 10, 20, 50]


@pytest.mark.parametrize("slope", [0, 1000])
def test_lines_of_equal_cost_are_labelled_with_it(slope):
    (piece,) = (sampled := surface()).slices
    priced = replace(piece, cost=5 + slope * np.add.outer(piece.grids[0], 0 * piece.grids[1]))
    figure = plots.contour(replace(sampled, slices=(priced,)), [[0.5, 0.5]], [3])
    labels = figure.axes[0].texts
    assert bool(labels) == ("Equal cost" in legend(figure)) == bool(slope)
    for label in labels:
        assert float(label.get_text().replace(",", "")) == pytest.approx(5 + slope * label.get_position()[0])
