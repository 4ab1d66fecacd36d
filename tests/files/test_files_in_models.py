"""Tables from files, in the parts of the library that join or match them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netmev as nm


@pytest.fixture
def table(tmp_path):
    def read(text):
        (tmp_path / "t.csv").write_text(text.replace(" ", "\n"))
        return nm.read_table(tmp_path / "t.csv")

    return read


def market(frame):
    return nm.ChoiceData.from_tables(None, alternatives=frame, alternative="id")


def test_a_scenario_that_lost_its_leading_zeros_is_compared_label_by_label(table):
    base, scenario = market(table("id,x 01,0 20,0")), market(table("id,x 20,0 1,0 3,0"))
    shares = nm.Model("x", []).at({}).compare(base, scenario).shares
    assert shares.index.tolist() == ["01", "20", 3]
    assert_allclose(shares.change, [-1 / 6, -1 / 6, 1 / 3])


def test_arcs_with_integer_leaves_and_a_scale_that_is_a_column(table):
    arcs = table("Parent,Child,Alpha r,n,1 r,3,2 n,1,1 n,2,1")
    data = nm.ChoiceData.from_long(
        table("s,id,M 0,1,2 0,2,2 0,3,2"), situation="s", alternative="id"
    )
    shares = nm.Model("0", [], network=nm.Network.from_arcs(arcs, "m")).at({}).shares(data)
    assert shares[3] == pytest.approx(2 / (2 + np.sqrt(2)))


def test_routes_in_another_letter_case(table):
    turns = table("From_Link,To_Link,Time 1,2,1 1,3,2 2,end,0 3,end,0")
    flows = (
        nm.RecursiveLogit(turns, "-time", [])
        .at({})
        .flows(table("Origin,Destination,Count 1,end,10"))
    )
    assert flows["2"] == pytest.approx(10 / (1 + np.exp(-1)))
    paths = nm.Paths(table("Origin,Destination,Path,Link,Length,Time 1,2,a,x,1,1 1,2,b,y,1,2"))
    demand = pd.DataFrame({"origin": [1], "destination": [2], "count": [10]})
    found = paths.flows(paths.model("-time", [], mu=None).at({}), demand)
    assert found["x"] == pytest.approx(flows["2"])
