import io

import numpy as np
import pytest

from adabatch import plots
from adabatch.plots import Series
from adabatch.plots._style import scheme_order

SCHEMES = ["FB", "MLB", "RB", "ABSUR", "ADSA", "DDSA", "FDSA", "cIMSPE", "MSA"]
CHARTS = [
    lambda name: plots.error_against_time([Series(name, 1, 0.1, setting=name)]),
    lambda name: plots.error_curves([Series(name, [1, 2], [0.2, 0.1], [0.5, 0.01])], "seconds"),
    lambda name: plots.sites_against_calls([Series(name, [10, 20], [1, 2])]),
    lambda name: plots.against_key([Series(name, [name, "b"], [1, 2])], name, name),
    lambda name: plots.design_sizes([name], [[3, 4, 5, 6, 7]]),
    lambda name: plots.replicates_by_site([name], [[3, 4]]),
]


def fronts(figure):
    return [line.get_xydata().tolist() for line in figure.axes[0].lines if line.get_gid() == "pareto"]


def test_schemes_differ_in_colour_and_marker_in_any_case():
    colours, markers = zip(*map(plots.scheme_style, SCHEMES), strict=True)
    assert len(set(colours)) == len(set(markers)) == 9
    assert plots.scheme_style("cimspe") == plots.scheme_style("cIMSPE")
    assert plots.scheme_style("mine")[0] not in colours
    assert sorted(["mine", *SCHEMES[::-1]], key=scheme_order) == [*SCHEMES, "mine"]


@pytest.mark.parametrize("chart", CHARTS)
def test_a_scheme_keeps_its_look_and_its_name_in_every_chart(chart):
    name = r"_my $\x$"
    figure = chart(name)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    line = figure.axes[0].lines[0]
    assert (line.get_color(), line.get_marker()) == plots.scheme_style(name)
    texts = figure.legends[0].get_texts() if figure.legends else figure.axes[0].get_yticklabels()
    assert texts[0].get_text() == name


def test_each_model_has_a_front_of_the_points_that_none_beats():
    points = [(4, 1), (1, 5), (2, 6), (3, 2), (3, 3), (5, 1), (0.5, np.nan)]
    series = [Series("FB", x, y, model="gp") for x, y in points] + [Series("RB", 9, 9, model="tgp")]
    assert fronts(plots.error_against_time(series)) == [[[1, 5], [3, 2], [4, 1]], [[9, 9]]]
    assert fronts(plots.error_against_time(series, maximize=True))[0] == [[1, 5], [2, 6]]


@pytest.mark.parametrize(("last", "scale"), [(0.001, "log"), (0.0, "linear")])
def test_curves_skip_unknown_errors_and_keep_an_error_of_zero(last, scale):
    (axes,) = plots.error_curves([Series("FB", [1, 2, 3], [0.5, np.nan, last])]).axes
    assert axes.lines[0].get_xydata().tolist() == [[1, 0.5], [3, last]]
    assert axes.get_yscale() == scale


def test_a_swept_key_is_sorted_and_ticked_at_its_values():
    (axes,) = plots.against_key(
        [Series("ADSA", [40, 2.5, 10], [3, 1, 2], [0.3, 0.1, 0.2])], "c_bt", "Sites"
    ).axes
    assert axes.lines[0].get_xydata().tolist() == [[2.5, 1], [10, 2], [40, 3]]
    assert sorted(axes.get_xticks()) == [2.5, 10, 40]
    np.testing.assert_allclose(axes.collections[0].get_segments()[0], [[2.5, 0.9], [2.5, 1.1]])


def test_allocations_stack_in_order_of_round():
    (bars,) = plots.allocations([2, 0, 0, 1], [0, 0, 1, 0], [4, 10, 7, 3]).axes[0].collections
    boxes = [path.get_extents() for path in bars.get_paths()]
    assert [(round(b.x0), b.y0, b.y1) for b in boxes] == [(1, 0, 10), (1, 10, 13), (1, 13, 17), (2, 0, 7)]
    assert bars.get_array().tolist() == [0, 1, 2, 0]


@pytest.mark.parametrize("schemes", [["FB"], ["FB", "ADSA", "Mine", "Yours", "Theirs", "Ours"]])
def test_lines_differ_in_grey_and_the_settings_of_a_scheme_in_colour_too(schemes):
    series = [plots.Series(s, [1, 2], [1, 2], setting=f"r={r}") for s in schemes for r in range(4)]
    lines = plots.error_curves(series).axes[0].lines
    assert len(
        {(line.get_marker(), line.get_fillstyle(), str(line._unscaled_dash_pattern)) for line in lines}
    ) == len(series)
    assert len({str(line.get_color()) for line in lines[:4]}) == 4


def test_the_marks_of_design_sizes_are_whole():
    low, high = plots.design_sizes(["FB", "ADSA"], [[72] * 6, [40, 40, 40, 40, 41]]).axes[0].get_xlim()
    assert (low < 39, high > 73) == (True, True)
