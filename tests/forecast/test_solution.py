import numpy as np
import pytest
from numpy.testing import assert_allclose

import netmev as nm
from tests.plain import python_value, random_case, solve


@pytest.mark.parametrize("solver", ["sweep", "splu"])
@pytest.mark.parametrize("seed", [2, 3, 5, 6])
def test_values_flows_and_transitions_of_a_situation(seed, solver):
    case = random_case(seed)
    rows = case.long.query("s == 2 and open == 1")
    columns = {name: rows[name].to_numpy() for name in rows}
    utility = dict(zip(rows.id, python_value(case.utility, case.params, columns), strict=True))
    value, flow = solve(case.graph, utility, case.params, {k: v[0] for k, v in columns.items()})
    solution = case.model().at(case.params).solve(case.data(), 2, solver=solver)
    assert set(solution.nodes) == {node for node in value if value[node] > -np.inf}
    assert_allclose(solution.values, [value[node] for node in solution.nodes])
    assert_allclose(solution.flows, [np.exp(flow[node]) for node in solution.nodes])
    assert solution.transition.format == "csr"
    assert_allclose(solution.transition.sum(axis=1), ~solution.nodes.isin(rows.id))
    assert_allclose((solution.transition.T @ solution.flows)[1:], solution.flows.iloc[1:])


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"b": 1}, r"no value .'mu\[a\]'"),
        ({"b": 1, "mu[a]": 2, "bb": 1}, "no parameter 'bb'. Did you mean 'b'"),
        ({"b": np.nan, "mu[a]": 2}, "NaN or infinite for 'b'"),
        ({"b": 1, "mu[a]": 0.5}, r"mu\[a\] >= 1"),
        ([1, 2], "mapping or a Series"),
    ],
)
def test_bad_parameters(params, message):
    model, data = (
        nm.Model("b * x", ["b"], network=nm.Network.nested({"a": [1, 2]})),
        random_case(0).data(),
    )
    for call in (lambda: model.loglikelihood(data, params), lambda: model.at(params).predict(data)):
        with pytest.raises(nm.InputError, match=message):
            call()
