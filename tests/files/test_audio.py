"""Reading WAV and FLAC."""

import sys
import wave

import numpy as np
import pytest
import soundfile

from jaxshrink.files import limits, open_recording, read

NOISE = np.random.default_rng(4).integers(-(2**15), 2**15, (20000, 3)) / 2**15


def save(path, **options):
    soundfile.write(path, NOISE, 8000, **options)
    return path


@pytest.mark.parametrize("width", [1, 2, 3, 4])
@pytest.mark.parametrize("channels", [1, 64])
def test_integers_are_exact(tmp_path, width, channels):
    full = 2 ** (8 * width - 1)
    stored = np.random.default_rng(width).integers(-full, full, (51, channels))
    raw = (stored + 128 * (width == 1)).astype("<i8").view("u1").reshape(-1, 8)[:, :width]
    with wave.open(str(tmp_path / "A.WAV"), "wb") as file:
        file.setparams((channels, width, 8000, 0, "NONE", ""))
        file.writeframes(raw.tobytes())
    np.testing.assert_array_equal(read(tmp_path / "A.WAV"), stored / full, strict=True)


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize(("subtype", "dtype"), [("FLOAT", "f4"), ("DOUBLE", "f8")])
def test_floats_are_neither_rounded_nor_clipped(tmp_path, container, subtype, dtype):
    stored = (NOISE * 100 / 7).astype(dtype)
    soundfile.write(tmp_path / "a.wav", stored, 8000, subtype, format=container)
    np.testing.assert_array_equal(read(tmp_path / "a.wav"), stored, strict=True)


@pytest.mark.parametrize("bits", [16, 24])
def test_flac(tmp_path, bits):
    stored = np.random.default_rng(5).integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (5000, 8))
    soundfile.write(tmp_path / "a.FLAC", (stored << (32 - bits)).astype("i4"), 8000, f"PCM_{bits}")
    np.testing.assert_array_equal(read(tmp_path / "a.FLAC"), stored / 2 ** (bits - 1), strict=True)


@pytest.mark.parametrize(
    "options",
    [{"format": name} for name in ("WAV", "WAVEX", "RF64", "FLAC")] + [{"endian": "BIG"}],
)
def test_a_truncated_file_warns(tmp_path, options):
    path = save(tmp_path / ("a.flac" if "FLAC" in options.values() else "a.wav"), **options)
    np.testing.assert_array_equal(read(path), NOISE)
    path.write_bytes(path.read_bytes()[:-40001])
    with pytest.warns(UserWarning, match="is truncated"):
        array = read(path)
    assert 12000 < len(array) < 14000
    np.testing.assert_array_equal(array, NOISE[: len(array)])
    with pytest.warns(UserWarning, match="is truncated"), open_recording(path, counts=[3]) as file:
        assert file.frames == sum(map(len, file.pieces(999))) == len(array)


def test_headers_that_were_never_finished(tmp_path):
    path = save(tmp_path / "a.wav")
    whole = path.read_bytes()
    path.write_bytes(whole[:40] + b"\xff" * 4 + whole[44:])
    with pytest.warns(UserWarning, match="states no length"):
        np.testing.assert_array_equal(read(path), NOISE)
    path.write_bytes(whole[:40] + (600).to_bytes(4, "little") + whole[44:])
    with pytest.warns(UserWarning, match="119,400 bytes past the end"):
        read(path)
    path.write_bytes(whole + b"LIST\x10\0\0\0INFOISFT\x04\0\0\0abc\0")
    np.testing.assert_array_equal(read(path), NOISE)


def test_flac_from_a_pipe_has_no_stated_length(tmp_path):
    path = save(tmp_path / "a.flac")
    whole = path.read_bytes()
    path.write_bytes(whole[:22] + bytes(4) + whole[26:])
    np.testing.assert_array_equal(read(path), NOISE)


def test_refusals(tmp_path, monkeypatch):
    (tmp_path / "b.wav").write_text("<html>Not found</html>")
    with pytest.raises(ValueError, match=r"damaged or not a \.wav file"):
        read(tmp_path / "b.wav")
    path = save(tmp_path / "a.wav")
    monkeypatch.setattr(limits, "MAX_ELEMENTS", 999)
    with pytest.raises(ValueError, match=r"\(20000, 3\) is too large"):
        read(path)
    monkeypatch.setitem(sys.modules, "soundfile", None)
    with pytest.raises(ValueError, match="needs soundfile; install the io extra"):
        read(path)


@pytest.mark.parametrize("padding", ["sign above", "zeros above", "below"])
@pytest.mark.parametrize("channels", [1, 6])
def test_24_bits_in_slots_of_4_bytes(tmp_path, padding, channels):
    stored = np.random.default_rng(0).integers(-(2**23), 2**23, (3000, channels))
    stored[:1000] = 0
    slots = {"sign above": stored, "zeros above": stored % 2**24, "below": stored * 256}[padding]

    def write(slots):
        with wave.open(str(tmp_path / "a.wav"), "wb") as file:
            file.setparams((channels, 4, 8000, 0, "NONE", ""))
            file.writeframes(slots.astype("<i4").tobytes())
        with (tmp_path / "a.wav").open("r+b") as file:
            file.seek(34)  # The bits of a sample.
            file.write(bytes([24]))
        return tmp_path / "a.wav"

    np.testing.assert_array_equal(read(write(slots)), stored / 2**23)
    with open_recording(tmp_path / "a.wav", counts=[channels]) as recording:
        np.testing.assert_array_equal(np.vstack(list(recording.pieces(700))), stored / 2**23)
    with pytest.raises(ValueError, match="uses all 32"):
        read(write(stored * 256 + 1))
