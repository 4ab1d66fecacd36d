"""Nested logit in larch."""

import larch
from larch import P, X

LIBRARIES = ["larch", "numba", "numpy"]


def destinations(long, zones):
    def fit():
        data = larch.Dataset.construct.from_idca(long.set_index(["trip", "zone"]))
        model = larch.Model(data, compute_engine="numba")
        model.utility_ca = P.b_time * X.time + P.b_cost * X.cost + P.b_size * X("size")
        model.choice_ca_var = "chosen"
        model.availability_any = True
        for level, members in zones.groupby("region").zone:
            model.graph.new_node(parameter="logsum", children=members.tolist(), name=f"n{level}")
        result = model.maximize_loglike(quiet=True, stderr=True)
        estimates, errors = (
            dict(zip(model.pnames, x, strict=True)) for x in (model.pvals, model.pstderr)
        )
        return result["loglike"], estimates, errors

    return fit
