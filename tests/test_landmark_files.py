"""Landmark CSV, as spreadsheets and trackers write it."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import dtprob

HEADER, BODY = "frame,x0,y0,x1,y1,x2,y2\n", "0,1.5,2,3,4.25,5,6\n2,7,8,9.5,10,11,12\n"
POINTS = np.array([[1.5, 2, 3, 4.25, 5, 6], [np.nan] * 6, [7, 8, 9.5, 10, 11, 12]]).reshape(3, 3, 2)
PLAIN = HEADER + BODY
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("landmarks") / "points.csv"

    def read(text, encoding="utf-8", count=3):
        path.write_bytes(text.encode(encoding))
        return dtprob.read_landmarks(path, count)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        BODY,
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        EUROPEAN.partition("\n")[2],
        EUROPEAN.replace(";", "\t"),
        PLAIN.replace(",", " "),
        PLAIN.replace(",", ", ").replace("\n", ",\r\n"),
        PLAIN.replace("\n", "\r"),
        "Relevé du visage, prise 2,,,,,\n\n" + PLAIN.replace("\n", "\n,,,\n\n"),
        "Take 2\n" + BODY + "1,,,,,,\n",
        PLAIN.replace("1.5", '"1,5"'),
        "frame,score,x_0,x_1,x_2,y_0,y_1,y_2\n0,1,1.5,3,5,2,4.25,6\n2,1,7,9.5,11,8,10,12\n",
        "note,y2,x2,y1,x1,y0,x0,frame\nchecked,6,5,4.25,3,2,1.5,0\n,12,11,10,9.5,8,7,2\n",
        "Face clip 3, take 2, by Ann\n" + BODY,
        PLAIN.replace("frame", "Bild"),
        "frame,x,x,x,y,y,y\n0,1.5,3,5,2,4.25,6\n2,7,9.5,11,8,10,12\n",
        "frame,gaze_0_x,gaze_0_y,x_0,x_1,x_2,y_0,y_1,y_2\n0,1,1,1.5,3,5,2,4.25,6\n2,1,1,7,9.5,11,8,10,12\n",
        'file,x0,y0,x1,y1,x2,y2\n"a; b",1.5,2,3,4.25,5,6\nb.png,,,,,,\nc.png,7,8,9.5,10,11,12\n',
        "Frame,eye_x,eye_y,lip_x,lip_y,ear_x,ear_y\n" + BODY,
        # OpenFace, with a lost face and with millimetres
        "frame, face_id, success, x_0, x_1, x_2, y_0, y_1, y_2, X_0, Y_0\n"
        "1, 0, 1, 1.5, 3, 5, 2, 4.25, 6, -9, 9\n2, 0, 0, 4, 4, 4, 4, 4, 4, 0, 0\n"
        "3, 0, 1, 7, 9.5, 11, 8, 10, 12, -9, 9\n",
        # Rows that count from 1, and a tracker's zeros
        HEADER + "1,1.5,2,3,4.25,5,6\n2,0,0,0,0,0,0\n3,7,8,9.5,10,11,12\n",
        # DeepLabCut's results, and its labels
        "scorer" + ",net" * 9 + "\nbodyparts,a,a,a,b,b,b,c,c,c\ncoords" + ",x,y,likelihood" * 3 + "\n"
        "0,1.5,2,1,3,4.25,1,5,6,1\n2,7,8,1,9.5,10,1,11,12,1\n",
        "scorer,,,me,me,me,me,me,me\nbodyparts,,,a,a,b,b,c,c\ncoords,,,x,y,x,y,x,y\n"
        "labeled-data,take1,img000.png,1.5,2,3,4.25,5,6\nlabeled-data,take1,img002.png,7,8,9.5,10,11,12\n",
        " ,Track n°,Slice n°,X,Y\n1,1,1,1.5,2\n2,1,3,7,8\n3,2,1,3,4.25\n"
        "4,2,3,9.5,10\n5,3,1,5,6\n6,3,3,11,12\n",
        ",0,1,2,3,4,5\n" + BODY,
        # SLEAP
        "track,frame_idx,instance.score,a.x,a.y,a.score,b.x,b.y,b.score,c.x,c.y,c.score\n"
        "track_0,0,1,1.5,2,1,3,4.25,1,5,6,1\ntrack_0,2,1,7,8,1,9.5,10,1,11,12,1\n",
        # A row for each point: by name, from trackpy, and from ImageJ
        "frame,name,x,y\n0,a,1.5,2\n0,b,3,4.25\n0,c,5,6\n2,c,11,12\n2,a,7,8\n2,b,9.5,10\n",
        "y,x,mass,frame,particle\n4.25,3,9,0,1\n2,1.5,9,0,0\n6,5,9,0,2\n8,7,9,2,0\n10,9.5,9,2,1\n12,11,9,2,2\n",
        " ,Area,X,Y,Slice\n1,0,1.5,2,1\n2,0,3,4.25,1\n3,0,5,6,1\n4,0,7,8,3\n5,0,9.5,10,3\n6,0,11,12,3\n",
    ],
)
def test_dialects_give_the_same_landmarks(read, text, encoding):
    assert_array_equal(read(text, encoding), POINTS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLAIN + "1,2,3\n", "line 4 .* wrong count"),
        (PLAIN + "2,1,1,1,1,1,1\n", "frame 2, again"),
        (PLAIN + "1.5,1,1,1,1,1,1\n", "no whole number"),
        (PLAIN.replace("\n0,", "\n3,"), "number them from 0"),
        (BODY.replace("4.25", "4.2o"), "'4.2o' where a number belongs"),
        (PLAIN.replace("\n2,", "\n#DIV/0!,"), "line 3 .*'#DIV/0!' where a number belongs"),
        (PLAIN.replace("\n0,", "\n#N/A,"), "line 2 .*'#N/A' where a number belongs"),
        (BODY.replace("\n2,", "\n####,"), "line 2 .*'####' where a number belongs"),
        ("1.5,2,3,4,5,6\n", "ambiguous which are labelled"),
        ("0,2,3,4,5,6\n1,2,3,4,5,6\n2,2,3,4,5,6\n", "ambiguous: its first column"),
        (HEADER + "0,1,5,2,0,3,0,4,25,5,0,6,0\n", "decimal commas"),
        (PLAIN.replace("frame", "confidence").replace("\n0,", "\n3,"), "ambiguous which"),
        ("frame,face_id,x_0,y_0,x_1,y_1\n1,0,1,2,3,4\n1,1,5,6,7,8\n", "several subjects"),
        ("frame,name,x,y\n0,a,1,2\n0,b,3,4\n2,a,7,8\n", "not the same points"),
        ("Track ID,X,Y,Frame\n,(micron),(micron),\n0,1,2,0\n", "unit of length"),
        ('{"annotations": [[1, 2]]}', "export it as CSV"),
        (HEADER, "no rows of numbers"),
    ],
)
def test_faults_and_ambiguities_are_named(read, text, cause):
    with pytest.raises(dtprob.DtprobError, match=cause):
        read(text)


@given(st.text('0123456789,;.\t\n\r "xye-\0', max_size=60))
def test_any_text_gives_landmarks_or_a_clear_error(read, text):
    with contextlib.suppress(dtprob.DtprobError):
        assert read(text).shape[::2] == (3, 2)


@given(arrays(float, (4, 3, 2), elements=st.floats(0.1, 4000)), st.integers(0, 3))
def test_round_trip(tmp_path_factory, points, absent):
    points[absent] = np.nan
    dtprob.write_landmarks(path := tmp_path_factory.mktemp("trip") / "points.csv", points)
    assert_allclose(dtprob.read_landmarks(path, 4), points, atol=1e-3)
