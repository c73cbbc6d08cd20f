"""The plots of one beamformer."""

import numpy as np
import reference as ref

import jaxshrink as js


def test_plots_show_the_right_directions():
    y, s = ref.draws(js.scenarios.ula, 15, 1, sensors=6, interferers_deg=(25.0,))[:2]
    angles, gain = js.plot_beam_pattern(js.s2cm_cv(y[0], s[0]).weights).axes[0].lines[0].get_data()
    assert abs(np.interp(0, angles, gain)) < 1e-6 and np.interp(25, angles, gain) < -35
    angles, power = js.plot_capon_spectrum(y[0]).axes[0].lines[1].get_data()
    assert angles[np.argmax(power)] == 25 and abs(power.max() - 30) < 3


def test_the_angle_doppler_plane_peaks_at_the_source():
    source = np.asarray(js.space_time_steering(4, 6, 0.1, -0.3))
    for values, peak in (source / 24, 1), (np.outer(source, source.conj()) + np.eye(24), 25 / 24):
        level = js.plot_angle_doppler(values, 6).axes[0].collections[0].get_array()
        assert np.unravel_index(level.argmax(), level.shape) == (80, 240)  # Of 400 steps from −0.5.
        assert abs(level.max() - 10 * np.log10(peak)) < 1e-9
