"""The panels that go into a paper."""

import csv
import re

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from sionna_odemmse import cli, load_sweep, sweep
from sionna_odemmse.sweeps.reporting import plots

LINK = {"num_streams": 2, "num_rx_ant": 4, "modulation": "qpsk", "progress": False}
LINK |= {"ebno_db": [-6, -2], "max_frames": 1000}
ODD = "_$x^$ =1"  # which Matplotlib would hide, or fail to read as mathematics
AT = {"where": {"ebno_db": -2}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    detectors = {"lmmse": "lmmse", ODD: "rkcd", "1": "sor", "mfb": "mfb"}
    out = tmp_path_factory.mktemp("plots")
    sweep(detectors, over={"num_iter": [3, 1, 2]}, **LINK, out=out)
    return out


@pytest.fixture
def result(folder):
    return load_sweep(folder)


def lines_of(figure):
    ax = figure.axes[0]
    named = {x.get_label(): x for x in ax.lines}
    return {x.get_text(): named[x.get_text()] for x in ax.get_legend().get_texts()}


def column(rows, name, **wanted):
    return [x[name] for x in rows if wanted.items() <= x.items()]


def test_against_the_setting_with_level_lines(result):
    figure, rows = result.plot(x="num_iter", y="ser", **AT), result.rows()
    lines, (ax,) = lines_of(figure), figure.axes
    assert list(lines) == ["lmmse", ODD, "1", "mfb"]
    expected = [column(rows, "ser", detector=ODD, ebno_db=-2, num_iter=k)[0] for k in (1, 2, 3)]
    np.testing.assert_array_equal(lines[ODD].get_xydata().T, [[1, 2, 3], expected])
    assert set(lines["mfb"].get_ydata()) == set(column(rows, "ser", detector="mfb", ebno_db=-2))
    assert ax.get_ylim()[0] < lines["mfb"].get_ydata()[0]
    assert 0.8 < ax.get_xlim()[0] < 1
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("Iterations", "SER", "log")


def test_against_cost_ebno_and_at_a_target(result):
    rows, lines = result.rows(), lines_of(result.plot(x="multiplications", **AT))
    for label in ("lmmse", "1"):
        expected = sorted(column(rows, "multiplications", detector=label, ebno_db=-2))
        np.testing.assert_array_equal(lines[label].get_xdata(), expected)
    assert len(set(lines["mfb"].get_ydata())) == 1  # Its cost is unknown.
    lines = lines_of(result.plot(y="ber", where={"detector": ["1", "mfb"]}))
    assert list(lines) == ["1, num_iter=3", "1, num_iter=1", "1, num_iter=2", "mfb"]
    assert list(lines["1, num_iter=2"].get_ydata()) == column(rows, "ber", detector="1", num_iter=2)
    assert len(lines_of(result.plot(x="num_iter"))) == 8
    figure = result.plot(y="gap_db", target=0.05)
    gaps = [column(result.summary(0.05), "gap_db", detector="1", num_iter=k) for k in (1, 2, 3)]
    np.testing.assert_array_equal(lines_of(figure)["1"].get_ydata(), np.array(gaps, float).ravel())
    assert figure.axes[0].get_ylabel() == "Gap at BER 0.05 [dB]"


def test_it_fits_a_column_with_embedded_fonts_and_a_legend_that_hides_nothing(result, tmp_path):
    before, figure = dict(matplotlib.rcParams), result.plot(tmp_path / "a.pdf", x="num_iter")
    content, (ax,) = (tmp_path / "a.pdf").read_bytes(), figure.axes
    assert re.search(rb"/MediaBox \[ 0 0 252 ", content)  # 3.5 inches
    assert b"/FontFile2" in content
    assert b"/Type3" not in content
    assert dict(matplotlib.rcParams) == before
    figure.draw_without_rendering()
    legend, whole = ax.get_legend().get_window_extent(), ax.get_tightbbox()
    assert legend.y0 >= ax.bbox.y1 - 1
    assert figure.bbox.contains(whole.x0, whole.y0)
    assert figure.bbox.contains(whole.x1, whole.y1)
    assert len({x.get_markersize() for x in ax.lines}) == 1


def test_a_label_keeps_its_style_and_no_two_look_alike_in_grey():
    def styles(labels):
        found = plots._styles([plots.Curve(x, x, 0, [], False) for x in labels])
        return dict(zip(labels, found, strict=True))

    some = styles(["mine", "LMMSE", "cg", "K-best"])
    assert styles(["list", "K-best", "mine", "RKCD, 8 steps"])["mine"] == some["mine"]
    assert styles(["kbest"])["kbest"] == some["K-best"]
    many = styles([*plots._KNOWN, *map(str, range(20))]).values()
    grey = {(x["marker"], x["markerfacecolor"] == "none", x["linestyle"]) for x in many}
    assert len(grey) == len(many)


def test_a_long_bar_is_whole_but_does_not_stretch_the_axis():
    row = {"ebno_db": 3, "ber": 1e-4, "ber_low": 1e-9, "ber_high": 1e-3}
    (ax,) = plots.panel([plots.Curve("a", "a", 0, [row], False)], "ebno_db", "ber", None, None).axes
    np.testing.assert_array_equal(ax.collections[0].get_segments(), [[[3, 1e-9], [3, 1e-3]]])
    assert 1e-6 < ax.get_ylim()[0] < 1e-5


def test_on_the_users_axes(result):
    figure = Figure((8, 3))
    left, right = figure.subplots(1, 2)
    left.plot([1, 3], [0.1, 0.1], label="theirs")
    for label in (ODD, "1"):
        assert result.plot(ax=left, where={"detector": label, "ebno_db": -2}) is figure
    assert list(lines_of(figure)) == ["theirs", ODD, "1"]
    assert (tuple(figure.get_size_inches()), len(right.lines)) == ((8, 3), 0)


def test_values_that_are_text_stand_in_their_order(tmp_path):
    result = sweep(["ode"], over={"modulation": ["qpsk", "bpsk"]}, **LINK | {"ebno_db": [-4]})
    overview = result.plot(tmp_path / "a.svg")
    assert [x.get_text() for x in overview.axes[1].get_xticklabels()] == ["qpsk", "bpsk"]
    assert overview.get_suptitle() == "2 streams, 4 antennas, i.i.d. Rayleigh, uncoded"


@pytest.mark.parametrize(
    ("words", "where", "shown"),
    [
        ("weight_bits=4,none", {"weight_bits": 4}, ["a, weight_bits=4", "lmmse"]),
        ("angles -10,10 -30,30 --channel los", {"angles": [-10, 10]}, None),
        ("angles -10,10 -30,30 --channel los", {"angles": [[-10, 10]]}, None),
    ],
)
def test_where_takes_a_value_as_over_took_it(words, where, shown, tmp_path):
    command = "sweep --detectors a=ode:circuit=Circuit() lmmse --streams 2 --ebno -9 -8 --quiet"
    command += f" --max-frames 50 --out {tmp_path} --over {words}"
    assert cli.main([*command.split(), "--over", "seed=1,2"]) == 2
    assert cli.main(command.split()) == 0
    expected = shown or ["a, angles=-10,10", "lmmse, angles=-10,10"]
    assert list(lines_of(load_sweep(tmp_path).plot(where=where))) == expected


def test_labels_stay_text_in_every_file(folder, result):
    assert list(dict.fromkeys(x["detector"] for x in result.rows())) == ["lmmse", ODD, "1", "mfb"]
    with (folder / "sweep.csv").open() as file:
        assert {x["detector"] for x in csv.DictReader(file)} == {"lmmse", ODD, "1", "mfb"}
    assert f"{ODD}, num_iter=1" in [x.get_text() for x in result.plot().legends[0].get_texts()]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "num_iters"}, "`x` must be one of .* Did you mean 'num_iter'"),
        ({"y": "throughput"}, "`y` must be one of 'ber', 'ser', 'bler'"),
        ({"x": "ebno_db", "y": "gap_db"}, "`x` must be one of 'num_iter', 'multiplications'"),
        (
            {"where": {"ebno_db": 7}},
            r"asks for the ebno_db \[7\], but the sweep has \[-6.0, -2.0\]",
        ),
        ({"where": {"ebno": 7}}, "Did you mean 'ebno_db'"),
        ({"x": "multiplications", "where": {"detector": "mfb"}}, "not known for any of these rows"),
        ({"target": 0.1}, "`target` applies only where `y` is"),
    ],
)
def test_bad_input(options, message, result):
    with pytest.raises(ValueError, match=message):
        result.plot(**options)


def test_the_command_draws_the_same(folder, result, tmp_path, capsys):
    result.plot(
        tmp_path / "a.png",
        "multiplications",
        "ser",
        where={"ebno_db": -2, "detector": ["1", "lmmse"]},
    )
    words = "--x multiplications --y ser --where ebno_db=-2 --where detector=1 detector=lmmse"
    assert cli.main(["plot", str(folder), str(tmp_path / "b.png"), *words.split()]) == 0
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()
    assert cli.main(["plot", str(folder), str(tmp_path / "c.png"), "--y", "bre"]) == 2
    assert "--y must be one of" in capsys.readouterr().err
    assert cli.main(["plot", str(tmp_path / "none"), str(tmp_path / "c.png")]) == 2
