"""Each unit's draws: their centring, and the memory that they take."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtri
from scipy.stats import norm
from threadpoolctl import threadpool_limits

import netmev as nm
from netmev._engine.simulator import Simulator
from netmev._engine.unit_draws import Centres, UnitDraws
from netmev._ground.labels import label_keys
from netmev._specification.draws import Sampler
from tests.estimation.shop import panel, shop


def sampler(count, persons, classes=1):
    keys = label_keys(pd.RangeIndex(persons), 3)
    return Sampler(nm.Draws(count=count), [True] * 3, classes, keys, np.arange(persons))


def centres(units, classes):
    random, shape = np.random.default_rng(0), (units, classes, 3)
    axes = np.linalg.qr(random.normal(size=(*shape, 3)))[0] * random.uniform(0.2, 1, 3)
    skew, tail = random.uniform(-0.8, 0.8, shape), random.uniform(0, 0.1, shape)
    parts = random.normal(size=shape), axes, skew, tail
    return Centres(*(np.array(x, np.float32) for x in parts))


def test_sobol_normals_are_the_quantiles_of_its_uniforms(instruction_set):
    own, persons, r = sampler(700, 40), np.arange(40)[::-1], np.arange(3, 700)
    expected = ndtri([own._uniforms(d, persons, r) for d in range(3)])
    assert_allclose(own.values(persons, r), expected, rtol=1e-7)


@pytest.mark.parametrize("classes", [1, 2])
def test_centred_draws_and_their_weights(classes, instruction_set):
    own, units, where = sampler(70, 5, classes=classes), np.arange(5), centres(5, classes)
    e = own.normals(units, np.arange(70))[:, None].astype(float)
    skew, tail, root = where.skew[..., None], where.tail[..., None], np.sqrt(1 + e**2)
    z = where.mean[..., None] + where.axes @ (e + skew * (root - 1) + tail * e**3)
    stretch = np.log(1 + skew * e / root + 3 * tail * e**2)
    weight = (norm.logpdf(z) - norm.logpdf(e) + stretch).sum(axis=2)
    weight += np.linalg.slogdet(where.axes)[1][..., None]
    found = UnitDraws(own, units, where).values(units).reshape(-1, 5, 70, classes)
    assert_allclose(found[:3], z.transpose(2, 0, 3, 1), atol=1e-5)
    assert_allclose(found[-1], weight.mT, atol=1e-4)


@pytest.mark.parametrize("centred", [False, True])
def test_memory_is_flat_in_the_draws_and_remade_ones_are_the_same(centred):
    units, peaks = np.arange(300), []
    for count in 4096, 16_384:
        draws = UnitDraws(sampler(count, 300), units, centres(300, 1) if centred else None)
        tracemalloc.start()
        with threadpool_limits(3, "openmp"):
            some = np.hstack([values[:, :, ::512].copy() for _, values in draws.batches()])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert_array_equal(some, draws.values(units, np.arange(0, count, 512)))
    assert peaks[1] < 1.2 * peaks[0] < 16e6


@pytest.mark.parametrize("count", [6, 200])
def test_the_lanes_measure_the_noise_as_two_passes_do(count, monkeypatch):
    def noise():
        random, classes = {"c": nm.Normal()}, nm.LatentClasses(2, ["b"])
        options = {"random": random, "classes": classes, "draws": nm.Draws(count=count)}
        own = nm.Model("b * price + c * q", ["b", "c"], **options).bind(panel(shop(30)))._objective
        return own.noise(np.linspace(0.5, 1, len(own.start)))

    in_lanes = noise()
    monkeypatch.setattr(Simulator, "_lanes", lambda *_: None)
    assert in_lanes.variance == pytest.approx(noise().variance, rel=1e-8)
