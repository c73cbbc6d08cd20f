"""Reading an array's geometry."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxshrink.files import read_positions

PLACES = np.array([[0.0, 5.5], [1, -7], [2, 3], [3, 9]])


def read(tmp_path, text, name="p.csv"):
    (tmp_path / name).write_text(text, "utf-8")
    with warnings.catch_warnings(record=True, action="always") as said:
        found = read_positions(tmp_path / name)
        places = found.of([4])
    return places, found.metres, " ".join(str(each.message) for each in said)


def table(header, row, order=range(4)):
    rows = [row.format(k=k + 1, x=PLACES[k, 0], y=PLACES[k, 1], minus=-PLACES[k, 1]) for k in order]
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("header", "row", "metres"),
    [
        ("x,y", "{x:g},{y}", None),
        ("Y,X", "{y},{x}", None),
        ("# y [mm],x [mm]", "{y},{x}", 1e-3),
        ("# x (cm) y (cm)", "{x} {y}", 1e-2),
        ("% x_in\ty_in", "{x}\t{y}", 0.0254),
        ("x in mm;y in mm", "{x};{y}", 1e-3),
        ("posX/km,posY/km", "{x},{y}", 1e3),
        ("xmm,ymm", "{x},{y}", 1e-3),
        ("x (cm),y (mm)", "{x},{y}e1", 1e-2),
        ("mic,x,y\n,ft,ft", "{k},{x},{y}", 0.3048),
        ("# All positions in millimetres\nx,y", "{x},{y}", 1e-3),
        ("Station,Northing (m),Easting (m)", "S{k},{y},{x}", 1),
        ("x1,x2", "{x},{y}", None),
        ("# facing north", "{x} {y}", None),
        ("mic,x,y\n-,cm,cm", "{k},{x},{y}", 1e-2),
        ("N,E", "{y},{x}", None),
        ("east,south", "{x},{minus}", None),
        ("x (north),y (east)", "{y},{x}", None),
        ("n,x,y", "{k},{x},{y}", None),
        ("#,x,y", "{k},{x},{y}", None),
        (",y,x", "{k},{y},{x}", None),
        ("x,y,Channel No.", "{x},{y},{k}", None),
        ("name,mic_y,mic_x,note", "front left,{y},{x},", None),
        ("x,y,lat,lon", "{x},{y},,", None),
    ],
)
def test_a_header_gives_the_axes_and_the_unit(tmp_path, header, row, metres):
    places, unit, said = read(tmp_path, table(header, row))
    assert_allclose(places, PLACES)
    assert unit == metres and not said


def test_numbers_order_the_sensors_and_other_columns_are_left_out(tmp_path):
    for row in ("{k},{x},{y},0.5", "M{k},{x},{y},0.5", "{k:.3e},{x},{y},0.5"):
        places, _, said = read(tmp_path, table("mic,x,y,gain", row, [2, 0, 3, 1]))
        assert_array_equal(places, PLACES)
        assert "order of 'mic'" in said and "left out 'gain'" in said
    places, _, said = read(tmp_path, table("id,x,y", "{k}0,{x},{y}", [2, 0, 3, 1]))
    assert_array_equal(places, PLACES[[2, 0, 3, 1]])
    assert "stay in the file's order" in said
    assert_array_equal(read(tmp_path, table("", "{k},{x},{y},0"))[0][:, :2], PLACES)
    places, unit, said = read(tmp_path, table("sensor,a (mm),b (mm)", "{k},{x},{y}"))
    assert_array_equal(places, PLACES)
    assert unit == 1e-3 and "took column(s) 2, 3 for x, y" in said
    assert_array_equal(read(tmp_path, table("x,depth", "{x},{minus}"))[0][:, ::2], PLACES)


@pytest.mark.parametrize("west", [13.0, 179.995, -70.0])
def test_geographic_coordinates_become_east_and_north(tmp_path, west):
    # On WGS 84 at 45°, a degree of latitude is 111,132 m and one of longitude 78,847 m.
    metres = 100 * (PLACES - PLACES.mean(0))
    rows = [f"{(west + x / 78847 + 180) % 360 - 180},{45 + y / 111132},80" for x, y in metres]
    places, unit, _ = read(tmp_path, "\n".join(["Lon (°E),Lat (°N),Elevation", *rows]))
    assert_allclose(places, np.pad(metres, ((0, 0), (0, 1))), atol=0.1)
    assert unit == 1
    mirrored = read(tmp_path, "\n".join(["longitude west,latitude south,h", *rows]))[0]
    assert_allclose(mirrored, -places, atol=1e-6)


@pytest.mark.parametrize("first", ["A,1,2", "sensor,1,2", "ref,1,1"])
def test_a_first_sensor_at_whole_numbers_is_no_header(tmp_path, first):
    places, _, _ = read(tmp_path, f"name,x,y\n{first}\nB,0.5,0\nC,0,1\n4,3,3")
    assert_array_equal(places[1:], [[0.5, 0], [0, 1], [3, 3]])


def test_positions_as_columns(tmp_path):
    for text in ("0.0,1,2,3\n5.5,-7,3,9", "mic,1,2,3,4\ny,5.5,-7,3,9\nx,0,1,2,3"):
        places, _, said = read(tmp_path, text)
        assert_array_equal(places, PLACES)
        assert not said
    np.save(tmp_path / "p.npy", PLACES[:3].T)
    either = read_positions(tmp_path / "p.npy")
    assert_array_equal(either.of([3]), PLACES[:3])
    assert_array_equal(either.of([2]), PLACES[:3].T)
    with pytest.raises(ValueError, match="gives 2 or 3 sensors, but the data have 5"):
        either.of([5])
    np.save(tmp_path / "p.npy", PLACES[:2])
    with pytest.warns(UserWarning, match="assumed that each row"):
        assert_array_equal(read_positions(tmp_path / "p.npy").of([2]), PLACES[:2])


def test_acoulars_xml(tmp_path):
    head = '<?xml version="1.0" encoding="utf-8"?><MicArray name="a"><!-- <pos x="1"/> -->'
    text = table(head, '<pos Name="Point {k}" z="0" y="\t{y} " x="{x}"/>') + "</MicArray>"
    places, unit, _ = read(tmp_path, text, "p.XML")
    assert_array_equal(places, np.pad(PLACES, ((0, 0), (0, 1))))
    assert unit == 1
    for bad, cause in (
        (text.replace('x="2.0"', ""), "number 3"),
        ("<a/>", "no <pos"),
        (head, "damaged"),
    ):
        with pytest.raises(ValueError, match=cause):
            read(tmp_path, bad, "p.xml")


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("radius,azimuth", "{x},{y}", "no position in the plane"),
        ("r,theta", "{x},{y}", "no position in the plane"),
        ("lat,height", "{x},{y}", "no position in the plane"),
        ("x,y,x", "{x},{y},{x}", "the same axis"),
        ("x (deg),y (deg)", "{x},{y}", "holds angles"),
        ("lat,lon", "{y}e2,{x}", "past 90"),
        ("x,y", "{x},{y}mm", r"line 2, column 2 \('5.5mm'\)"),
        ("x,y", "{x},nan", "finite"),
        ("x,y", "{k},5,{k},25", "4 values"),
    ],
)
def test_doubtful_positions_are_refused(tmp_path, header, row, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, table(header, row))
