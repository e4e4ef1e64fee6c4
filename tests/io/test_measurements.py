"""Measurements from CSV files, however they were saved."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import poisson_arguments

import kktsolve as kkt

CLEAN = "x,y,t,value,weight\n0.25,0.5,1,-1.5,2\n0.75,0.125,0.5,2e-3,1\n"


def read(folder, content, **options):
    if fd.COMM_WORLD.rank == 0:
        (folder / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return kkt.read_observations(folder / "data.csv", **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        "sep=;\n" + CLEAN.replace(",", " ; "),
        CLEAN.replace("x,y,t,value,weight", '"X (m)",Y [m],Time,VALUE,Weight'),
        CLEAN.replace("value", "Température (°C)").encode("cp1252"),
        "Probe readings, run 7\n,,,,\n" + CLEAN.replace("\n", "\n\n") + ",,,,\n",
        "# " + CLEAN.replace("-1.5", "−1.5"),
        CLEAN.replace("\n", ",\n"),
        *(
            CLEAN.replace("weight\n", f"weight\n{units}\n")
            for units in ("m,m,s,°C,1", "[m],[m],[s],[m/s],", "mm,mm,h,1/s,-", "-,-,-,-,-")
        ),
        CLEAN.replace("\n", ",\n").replace("weight,", "weight,z"),
        CLEAN.replace("\n", ",\n").replace("weight,", "weight,scenario"),
        CLEAN.replace("\n", ",\n").replace("weight,", "weight,remarks").replace("value", "reading"),
        "id,weight,value,t,y,x\nA,2,-1.5,1,0.5,0.25\nB,1,2e-3,0.5,0.125,0.75\n",
    ],
)
def test_variants_give_the_clean_files_numbers(folder, content):
    found = read(folder, content)
    assert found.points.tolist() == [[0.25, 0.5], [0.75, 0.125]] and found.values.tolist() == [[-1.5], [2e-3]]
    assert found.times.tolist() == [1, 0.5] and found.weights.tolist() == [2, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y,value\n0.1,0.2,3\n\n0.3,0.4,\n", "Row 4 .* is missing its entry in the column 'value'"),
        ("x,y,value\n0.1,0.2,NaN\n", "Row 2 .* has 'NaN'"),
        ("x,y,value\n0,1,0,2,3,5\n", "Row 2 .* more entries.*decimal commas"),
        ("x;value\n1;1.234\n", "row 2 .* 1.234 may have decimals or thousands"),
        ("x;value\n0,5;1.234\n", "Row 2 .* has 1.234, but the file's decimal mark is ','"),
        ("x,y,value\n# a comment, skipped\n#N/A,0.2,3\n", "Row 3 .* has '#N/A'"),
        ("0.1,0.2,3\n", "no header row"),
        ("x,y,value\n", "no measurements"),
        ("x,y\n1,2\n", "and a value"),
        ("x,value,weight\n1,2,-1\n", "weight is negative in row 2"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_faulty_or_ambiguous_files_name_the_cause(folder, content, message):
    with pytest.raises(kkt.ProblemError, match=message):
        read(folder, content)


def test_an_ambiguous_decimal_mark_can_be_given(folder):
    assert read(folder, "x;value\n1;1,234\n", decimal=",").values.tolist() == [[1.234]]


def test_a_point_outside_the_mesh_is_reported_with_its_row(folder):
    observations = read(folder, "Title\nx,y,value\n0.5,0.5,1\n\n0.5,1.2,1\n")
    with pytest.raises(kkt.ProblemError, match=r"outside the mesh in row 5 of .*data.csv"):
        kkt.Problem(**poisson_arguments(), observations=observations)


@given(
    rows=st.lists(
        st.tuples(*[st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False)] * 3),
        min_size=1,
        max_size=5,
    ),
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_numbers_survive_a_round_trip(folder, rows, delimiter, encoding):
    text = "\n".join(delimiter.join(map(str, row)) for row in [("x", "y", "value"), *rows])
    found = read(
        folder, (text.replace(".", ",") if delimiter == ";" else text).encode(encoding), decimal=",."[delimiter != ";"]
    )
    assert np.array_equal(np.hstack([found.points, found.values]), rows)


def test_an_optional_column_may_be_empty_but_not_in_part(folder):
    found = read(folder, "x,y,t,value,weight\n0.25,0.5,,-1.5,\n0.75,0.125,,2,\n")
    assert found.times is None and found.weights.tolist() == [1, 1]
    for content, message in [
        ("x,y,t,value\n0.25,0.5,1,-1.5\n0.75,0.125,,2\n", "Row 3.*missing"),
        ("x,y,value\nNaN,n/a,missing\n0.75,0.125,2\n", "Row 2"),
        ("x,y,value\n0.25,0.5,broken\n0.75,0.125,2\n", "Row 2"),
        ("x,y,reading\n0.25,0.5,\n", "a value"),
    ]:
        with pytest.raises(kkt.ProblemError, match=message):
            read(folder, content)
