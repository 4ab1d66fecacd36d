"""An outside good on a cluster."""

import pytest

import netmev as nm
from tests.cluster.trips import KEYS, long_frame, write

FRAME = long_frame(40).query("mode != 'bus'")  # so some trips have no choice
MODEL = nm.Model("c + b * cost", ["b", "c"])


@pytest.mark.parametrize("source", ["files", "memory"])
def test_the_outside_good_is_one_machines(client, source, tmp_path):
    data = nm.ChoiceData.from_long(FRAME, **KEYS, outside="home")
    remote = nm.PartitionedData.from_data(data)
    if source == "files":
        remote = nm.PartitionedData.from_long(
            write(FRAME, tmp_path / "in", files=2), **KEYS, outside="home"
        )
    fit = MODEL.fit(data)
    assert MODEL.fit(remote, client=client).params.to_numpy() == pytest.approx(fit.params, 1e-6)
    for by in None, "transit":
        found = remote.forecaster(fit, client=client).shares(by=by)
        assert found.to_dict() == pytest.approx(fit.shares(data, by=by).to_dict())
