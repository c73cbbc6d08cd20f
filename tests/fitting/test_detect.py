"""`js.detect` against literal windows, and on the faults of real lines.

Nearly all have 6 sensors and 12 training rows, so that they share three programs.
"""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import fftconvolve, get_window, lfilter

import jaxshrink as js
from jaxshrink.fitting.detection import beams, lines, peaks, survey, windows

N, L = ref.SENSORS, 12
LOOKS = np.exp(1j * np.outer([0.0, 1.0, -2.0], np.arange(N)))
S = LOOKS[0]
PLAIN = {"heavy_tails": False, "stride": 1, "edges": False, "censor": False}
FRAME = Path(__file__).parents[3] / "shared/data/openradar-mmwave/doppler_example_1.npy"


def cube(count, length, correlation=0.0, shape=None, seed=0):
    """Unit noise and a jammer of 20 dB, oversampled, and with a Gamma texture of this `shape`."""
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((count, length + 40, N + 1, 2)).view(complex)[..., 0] / 2**0.5
    rows = lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], rows, axis=1)[:, 40:]
    cells = rows[..., :N] + 10 * rows[..., N:] * np.exp(2.2j * np.arange(N))
    return cells * (1 if shape is None else rng.gamma(shape, 1 / shape, (count, length, 1)) ** 0.5)


def rate(p_value, pfa=1e-2):
    assert p_value.size and not np.isnan(p_value).any()  # NaN would pass for no alarm.
    return np.mean(p_value < pfa) / pfa


def literal_rows(cell, usable, training, guard, stride):
    """Take the nearest row of each side in turn, starting after the cell, while it has one."""
    before = [row for row in usable if row < cell - guard][::-stride]
    after = [row for row in usable if row > cell + guard][::stride]
    rows = []
    while len(rows) < training and (before or after):
        rows += [side.pop(0) for side in (after, before) if side]
    return sorted(rows[:training])


@pytest.mark.parametrize("window", [(12, 2, 1), (5, 0, 1), (7, 4, 3)])
def test_windows_are_the_nearest_usable_rows_and_fit_in_the_span(window):
    window = windows.Window(*window)
    for length, gaps in (window.span, []), (window.span - 1, []), (70, [0, 20, 21, 22, 50]):
        usable = np.delete(np.arange(length), gaps)
        (tests,) = windows.plan(0, 0, window, np.zeros(0, int), False, np.zeros(length, bool))
        rows = tests.rows(np.arange(window.training), usable)
        assert (rows >= 0).all() == (length >= window.span)
        for cell in range(length):
            expected = literal_rows(cell, usable.tolist(), *window)
            fits = len(expected) == window.training
            assert rows[cell].tolist() == (expected if fits else [-1] * window.training)


@pytest.mark.core
def test_each_cell_gets_the_p_value_of_its_window():
    cells = cube(2, 40)
    result = js.detect(cells, S, L, pfa=0.1)
    for cell in 0, 5, 20, 39:
        rows = cells[1, literal_rows(cell, range(40), L, 2, 1)]
        assert_allclose(
            result.p_value[1, cell], js.p_values(rows, S, cells[1, cell, None])[0], 1e-6
        )
    assert_array_equal(result.found, result.p_value < 0.1)
    assert "independent" in result.reason and "Gaussian" in result.reason


def test_lines_and_looks_give_what_each_gives_alone(monkeypatch):
    cells = cube(6, 60).reshape(2, 3, 60, N)
    cells[1, 2, [30, 35]] += 20 * LOOKS[1]
    monkeypatch.setattr(lines, "_GROUP_NUMBERS", 2000)
    together = js.detect(np.asfortranarray(cells), LOOKS, L)
    assert together.p_value.shape == (2, 3, 60, 3) and together.stride.shape == (2, 3)
    assert together.found[1, 2, [30, 35], 1].all()
    for look, steering in enumerate(LOOKS):
        alone = js.detect(cells[1, 2], steering, L).p_value
        assert_allclose(together.p_value[1, 2, :, look], alone, 1e-6)


def test_correlated_cells_are_thinned():
    cells = cube(12, 400, correlation=0.8)
    result = js.detect(cells, S, L)
    assert "correlated" in result.reason and result.stride.min() >= 6
    assert 0.5 < rate(result.p_value) < 2 < 4 < rate(js.detect(cells, S, L, **PLAIN).p_value)


def test_heavy_tails_are_found_in_lines_too_short_to_show_them_alone():
    cells = cube(60, 60, shape=3)
    textures = [survey.texture(survey.components(line), 17, 1, []) for line in cells]
    assert not all(survey.heavy_tailed([one])[0] for one in textures)
    assert survey.heavy_tailed(textures).all()


def test_heavy_tails_keep_the_rate_and_spare_the_gaussian_lines():
    cells = np.concatenate([cube(12, 400, 0.8, shape=0.5), cube(4, 400, seed=1)])
    result = js.detect(cells, S, L)
    assert result.heavy_tails.tolist() == [True] * 12 + [False] * 4
    assert "heavy in 12 of 16 lines" in result.reason
    gaussian = js.detect(cells[:12], S, L, heavy_tails=False)
    assert rate(result.p_value[:12]) < 3 < rate(gaussian.p_value)


def test_a_tone_and_a_few_targets_do_not_sway_the_survey():
    line = cube(1, 300)[0] + 100 * np.exp(0.3j * np.arange(300))[:, None] * LOOKS[2]
    line[[40, 41, 200]] += 1000 * S
    ((lag, _, heavy, edges),) = survey.survey([line], windows.Window(L, 2), None, None, True)
    assert (lag, heavy, len(edges)) == (1, None, 0)


def test_a_clutter_edge_neither_raises_alarms_nor_hides_a_target():
    cells = cube(60, 80)
    cells[:, 40:] *= 30
    cells[:, 34] += 5 * S
    result, plain = js.detect(cells, S, L), js.detect(cells, S, L, **PLAIN)
    assert result.edges[:, 39:42].sum() == result.edges.sum() == 60 and "edges" in result.reason
    assert rate(result.p_value[:, 40:48]) < 2 < 4 < rate(plain.p_value[:, 40:48])
    assert result.found[:, 34].mean() > 0.9 and plain.found[:, 34].mean() < 0.1


def test_clutter_narrower_than_the_window_is_treated_as_a_texture():
    cells = cube(60, 80)
    cells[:, 40:46] *= 100
    result, plain = js.detect(cells, S, L), js.detect(cells, S, L, **PLAIN)
    assert "shorter than the window" in result.reason
    assert rate(result.p_value[:, 40:46]) < rate(plain.p_value[:, 40:46]) / 5


def test_targets_do_not_hide_each_other():
    cells = cube(20, 200)
    cells[:, 50] += 100 * S  # A strong target beside a weak one, and two that are equal.
    cells[:, 54] += 5 * S
    cells[:, [120, 125]] += 30 * S
    mended, plain = (js.detect(cells, S, L, pfa=1e-5, censor=c).found for c in (True, False))
    targets = [50, 54, 120, 125]
    assert mended[:, targets].mean(0).min() >= 0.8 and plain[:, targets[1:]].mean() < 0.1
    assert np.delete(mended, targets, 1).sum() <= 1


def test_a_stronger_echo_that_fits_no_look_has_a_lower_p_value():
    clutter, least = cube(8, 200, shape=0.5), []
    for size in 1e2, 1e3, 1e5:
        cells = clutter.copy()
        cells[:, 100] += size * np.exp(0.5j * np.arange(N))
        least.append(js.detect(cells, S, L).p_value[:, 100])
    assert (least[0] < 1e-4).all() and (np.diff(least, axis=0) < 0).all()


def test_a_windowed_echo_at_the_start_of_a_spiky_line_is_no_slope():
    cells = cube(8, 200, shape=0.5)
    cells[:, 1] += 1e3 * np.exp(0.5j * np.arange(N))
    cells = np.fft.fft(np.fft.ifft(cells, axis=1) * get_window("hann", 200)[:, None], axis=1)
    assert js.detect(cells, S, L).found[:, 1].all()


def test_a_compressed_chirp_on_a_falling_background_is_listed_once():
    """Its sidelobes fill its training rows, and the channels' gains are off."""
    chirp = np.exp(1j * np.pi * 0.6 * np.arange(-64, 64) ** 2 / 128)
    cells = cube(4, 600, shape=0.3) * (300 / np.arange(10, 610)[:, None])
    cells[:, 350] += 3000 * np.linspace(0.8, 1.2, N) * np.exp(0.1j * np.arange(N))
    pulse = np.correlate(chirp, chirp, "full")[None, :, None]
    targets = js.detect(fftconvolve(cells, pulse, "same", axes=1), S, L, pfa=1e-5).targets
    assert sorted(targets.tolist()) == [[line, 350] for line in range(4)]


@pytest.mark.parametrize("power", [1, -1])
def test_the_test_of_power_keeps_its_share_in_gamma_and_pareto_clutter(power):
    rng, log_p = np.random.default_rng(0), []
    for line in cube(100, 300) * rng.gamma(1.5, size=(100, 300, 1)) ** (power / 2):
        (found,) = survey.survey([line], windows.Window(L, 2), None, True, True)
        log_p.append(peaks.log_p_of_power(beams.Beams.of(line, LOOKS), found))
    assert rate(np.exp(log_p), 1e-3) < 0.5


def test_a_trend_neither_raises_alarms_nor_hides_a_target():
    fall = np.sqrt(1 + (60 / np.arange(1, 121)) ** 3)[:, None]
    cells = cube(60, 120) * fall
    result, plain = js.detect(cells, S, L), js.detect(cells, S, L, **PLAIN)
    assert "trend" in result.reason and rate(result.p_value, 1e-3) < 2 < 5 < rate(
        plain.p_value, 1e-3
    )
    cells[:, 6] += 4 * fall[6] * S
    assert js.detect(cells, S, L).found[:, 6].mean() > 0.8


@pytest.mark.parametrize("place", [37, 39])
def test_a_target_beside_an_edge_is_on_its_own_side(place):
    cells = cube(20, 80)
    cells[:, 40:] *= 30
    cells[:, place] += 10 * S
    assert js.detect(cells, S, L).found[:, place].mean() >= 0.8
    assert js.detect(cells[:, ::-1], S, L).found[:, 79 - place].mean() >= 0.8


@pytest.mark.parametrize("dtype", [np.complex64, complex])
def test_a_line_of_round_off_is_silent_and_a_weak_one_is_not(dtype):
    chirps = cube(6, 60)
    chirps[:, 30] += 300 * S
    chirps = chirps.astype(dtype)
    cells = np.fft.fft(chirps - chirps.mean(0), axis=0)
    cells[1] *= 100 * np.finfo(dtype).eps ** 0.5
    with pytest.warns(UserWarning, match="index 0: silent but for any round-off"):
        result = js.detect(cells, S, L, **PLAIN)
    assert cells[0].any() and (result.p_value[0] == 1).all() and result.stride[1:].all()


def test_strong_echoes_in_most_lines_do_not_silence_the_rest():
    cells = cube(3, 60).astype(np.complex64)
    cells[1:, 30] += 1e6 * S
    assert js.detect(cells, S, L, **PLAIN).stride.all()


@pytest.mark.parametrize("window", ["hann", "boxcar"])
def test_targets_are_listed_once_across_cells_looks_and_doppler_bins(window):
    def wave(cycles, count):
        return np.exp(2j * np.pi * cycles * np.arange(count) / count)

    samples = cube(16, 100)
    truth = [(0.3, 30.2, 0, 30), (0.1, 30.1, 2, 10), (7.2, 70.8, 1, 0.3)]
    for doppler, cell, look, size in truth:
        samples += size * np.outer(wave(doppler, 16), wave(cell, 100))[..., None] * LOOKS[look]
    taper = np.outer(get_window(window, 16), get_window(window, 100))[..., None]
    result = js.detect(np.fft.fft2(samples * taper, axes=(0, 1)), LOOKS, L, pfa=1e-6)
    assert result.targets.tolist() == [[0, 30, 0], [0, 30, 2], [7, 71, 1]]
    assert result.found.sum() > 20


def test_each_ping_lists_its_own_target_and_noise_lists_none():
    cells = cube(10, 60)
    assert js.detect(cells, S, L, pfa=1e-7).targets.shape == (0, 2)
    cells[:, 30] += np.linspace(10, 40, 10)[:, None] * S
    expected = [[ping, 30] for ping in reversed(range(10))]
    assert js.detect(cells, S, L, pfa=1e-7).targets.tolist() == expected


def test_a_dead_channel_is_left_out():
    cells = cube(3, 60)
    cells[1, :, 2] = 7  # Stuck.
    with pytest.warns(UserWarning, match="batch index 1: dead channel 2"):
        result = js.detect(cells, S, L, **PLAIN)
    live = np.delete(cells[1], 2, 1)
    expected = js.p_values(live[literal_rows(30, range(60), L, 2, 1)], S[1:], live[30, None])
    assert_allclose(result.p_value[1, 30], expected[0], 1e-3)


def test_one_live_channel_gives_the_cell_averaging_detector():
    line = cube(1, 60)[0] * (np.arange(N) == 0)
    with pytest.warns(UserWarning, match="dead channels 1, 2"):
        result = js.detect(line, S, L, heavy_tails=True)
    power = abs(line[:, 0]) ** 2
    expected = (1 + power[30] / power[literal_rows(30, range(60), L, 2, 1)].sum()) ** -L
    assert_allclose(result.p_value[30], expected, 1e-6)
    assert "one channel" in result.reason


def test_windows_skip_silence_and_masked_cells():
    line = cube(1, 60)[0]
    expected = js.detect(line, S, L, **PLAIN).p_value
    cells = np.zeros((3, 100, N), complex)
    cells[0, 10:70], cells[0, 70:80], cells[2, :10] = line, np.nan, line[:10]
    with pytest.warns(UserWarning) as said:
        p_value = js.detect(cells, S, L, mask=np.arange(100) // 10 != 7, **PLAIN).p_value
    assert ["1: silent" in str(said[0].message), "2: too few" in str(said[1].message)] == [True] * 2
    assert_allclose(p_value[0, 10:70], expected, 1e-6)
    assert (p_value[0, :10] == 1).all() and (p_value[1, :70] == 1).all()
    assert np.isnan(p_value[:, 70:80]).all() and np.isnan(p_value[2, :10]).all()
    with pytest.warns(UserWarning, match="10 snapshots have masked"):
        gaps = js.detect(np.ma.masked_invalid(cells[0]), S, L, **PLAIN).p_value
    assert_allclose(gaps, p_value[0], 1e-6, equal_nan=True)


def test_labels_and_scale_change_nothing():
    line, names = cube(1, 60)[0], list("abcdef")
    look = pd.Series(LOOKS[1], names)[::-1]
    labelled = js.detect(pd.DataFrame(line * 1e-100, columns=names), look, L).p_value
    assert_allclose(labelled, js.detect(line, LOOKS[1], L).p_value, 1e-5)


def test_a_memory_map_is_read_a_few_lines_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "_GROUP_NUMBERS", 2**12)
    cells = np.lib.format.open_memmap(tmp_path / "cube.npy", "w+", complex, (4000, 250, N))
    cells[:2] = cube(2, 250)
    js.detect(cells[0], S, L)
    tracemalloc.start()
    with pytest.warns(UserWarning, match="3998 of the batch's 4000"):
        result = js.detect(cells, S, L, progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - result.p_value.nbytes < cells.nbytes / 5


def test_lines_too_short_for_their_correlation_train_on_fewer_rows_and_then_refuse():
    result = js.detect(cube(60, 60, correlation=0.8), S, L, heavy_tails=False, edges=False)
    assert "holds as few as" in result.reason and rate(result.p_value) < 2.5
    cells = cube(2, 200, correlation=0.9)
    with pytest.raises(ValueError, match=r"correlated up to \d+ apart.*training of at most \d+"):
        js.detect(cells, S, 80)


LINE = cube(1, 40)[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cells": LINE.real}, "cells are real"),
        ({"cells": LINE.real + 0j}, "cells are real"),
        ({"cells": LINE.real * np.exp(0.7j)}, "cells are real"),
        ({"cells": LINE[:16]}, "16 cells is too short.*need 17.*at most 11"),
        ({"stride": 4}, "4 apart, and a guard of 4 need 54"),
        ({"mask": np.arange(40) < 10}, "10 cells that are neither silent nor masked"),
        ({"cells": 0 * LINE}, "every cell is zero"),
        ({"cells": np.stack([LINE, LINE * np.nan])}, r"cells\[1\] holds .* at index \(0, 0\)"),
        ({"cells": LINE[0]}, "cells must have shape"),
        ({"cells": LINE.T}, "transposed"),
        ({"steering": 0 * S}, "steering holds only zeros"),
        ({"steering": LOOKS[None]}, "steering must have shape"),
        ({"mask": np.full(40, 0.5)}, "mask must be booleans"),
        ({"mask": np.ones(39, bool)}, "one entry for each cell"),
        ({"training": 1}, "training must be between"),
        ({"guard": 1.5}, "guard must be a whole number"),
        ({"pfa": 1}, "pfa must lie between"),
        ({"heavy_tails": "auto"}, "heavy_tails must be true or false"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        js.detect(**{"cells": LINE, "steering": S, "training": L} | change)


@pytest.mark.skipif(not FRAME.exists(), reason="the shared radar frame is absent")
def test_the_radar_frame():
    raw, hann = np.load(FRAME), np.hanning(128)
    real, imag = ((part + 32768) % 65536 - 32768 for part in (raw.real, raw.imag))
    cells = np.fft.fft2((real + 1j * imag) * hann * hann[:, None, None], axes=(0, 2)).mT
    result = js.detect(cells[[0, *range(24, 104)]], np.ones(8), 16, pfa=1e-5)
    assert result.found[0, [60, 107]].all() and rate(result.p_value[1:]) <= 3
    moving = js.detect(cells[[5, 7, 8, 118, 122]], np.ones(8), 16).found
    assert moving[range(5), [64, 60, 64, 60, 61]].all()


def test_the_layout_for_accelerators_gives_the_same(request, monkeypatch):
    expected = js.detect(LINE, S, L).p_value
    request.getfixturevalue("accelerator")
    monkeypatch.setattr("jaxshrink.batching.layout.MOST_LANES", 16)
    assert_allclose(js.detect(LINE, S, L).p_value, expected, 1e-6)
