"""Each rule against its equations, written out with no running sum."""

import copy
from itertools import groupby

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from lightning_ssag import SAGA, SSAG, SVRG, DampedSSAG

streams = st.lists(st.integers(0, 3), min_size=1, max_size=40)
shares = st.lists(st.floats(0.1, 1), min_size=4, max_size=4).map(lambda values: np.array(values) / sum(values))
CENTRES = np.random.default_rng(0).normal(size=(4, 3))


def gradient(weights, stratum):
    return np.tanh(weights - CENTRES[stratum])


def run(build, stream):
    param = torch.ones(3, dtype=torch.float64, requires_grad=True)
    optimizer = build([param])
    for stratum in stream:
        param.grad = torch.from_numpy(gradient(param.detach().numpy(), stratum))
        optimizer.step(stratum=stratum)
    return param.detach().numpy()


@given(streams)
def test_ssag_with_equal_weights_is_algorithm_1(stream):
    weights, rows = np.ones(3), np.zeros((4, 3))
    for j in stream:
        rows[j] = gradient(weights, j)
        weights = weights - 0.3 / 4 * rows.sum(axis=0)
    np.testing.assert_allclose(run(lambda p: SSAG(p, lr=0.3, num_strata=4), stream), weights, atol=1e-12)


@given(streams, shares)
def test_ssag_keeps_weight_decay_out_of_the_table_and_thresholds_for_l1(stream, w):
    weights, rows = np.ones(3), np.zeros((4, 3))
    for j in stream:
        rows[j] = gradient(weights, j)
        weights = weights - 0.3 * (w @ rows + 0.2 * weights)
        weights = np.sign(weights) * np.maximum(np.abs(weights) - 0.3 * 0.1, 0)
    ours = run(lambda p: SSAG(p, lr=0.3, weights=7 * w, weight_decay=0.2, l1=0.1), stream)
    np.testing.assert_allclose(ours, weights, atol=1e-12)


@given(streams, shares, shares)
def test_saga(stream, w, p):
    weights, rows = np.ones(3), np.zeros((4, 3))
    for j in stream:
        fresh = gradient(weights, j)
        weights = weights - 0.1 * (w @ rows + w[j] / p[j] * (fresh - rows[j]))
        rows[j] = fresh
    np.testing.assert_allclose(
        run(lambda params: SAGA(params, weights=w, probabilities=p), stream), weights, atol=1e-11
    )


@given(streams, shares, st.booleans())
def test_damped_ssag_is_its_direction_under_sgd_or_under_adam_without_momentum(stream, w, rms):
    param, rows = torch.ones(3, dtype=torch.float64), np.zeros((4, 3))
    settings = {"lr": 0.05, "weight_decay": 0.1}
    follower = (
        torch.optim.Adam([param], betas=(0.0, 0.999), **settings) if rms else torch.optim.SGD([param], **settings)
    )
    for t, j in enumerate(stream, start=1):
        finished = [stratum for stratum, _ in groupby(stream[:t])].count(j) - 1
        change = gradient(param.numpy(), j) - rows[j]
        rows[j] += 0.5 / (1 + w[j] * t / finished) * change if finished else 0
        param.grad = torch.from_numpy(w @ rows + change / 3)
        follower.step()
    ours = run(lambda params: DampedSSAG(params, weights=w, rms=rms, **settings), stream)
    np.testing.assert_allclose(ours, param.numpy(), atol=1e-9)


@given(streams, shares)
def test_a_group_without_a_table_takes_plain_steps_on_the_same_objective(stream, w):
    weights = np.ones(3)
    for j in stream:
        weights = weights - 0.1 * 4 * w[j] * gradient(weights, j)
    np.testing.assert_allclose(run(lambda p: SSAG([{"params": p, "table": False}], weights=w), stream), weights)


def test_adaptive_probabilities_follow_the_weighted_change_above_a_floor():
    param = torch.zeros(2, requires_grad=True)
    optimizer = SAGA([param], weights=[0.5, 0.25, 0.25], adaptive=True)
    for stratum, value in [(0, [9.0, 9.0]), (0, [12.0, 13.0]), (1, [0.0, 10.0]), (2, [0.0, 0.0])]:
        param.grad = torch.tensor(value)
        optimizer.step(stratum=stratum)
    assert optimizer.adapt_probabilities(floor=0.3) == pytest.approx([0.45, 0.45, 0.1])
    with pytest.raises(ValueError, match="adaptive=True"):
        SAGA([param], num_strata=2).adapt_probabilities()


def test_svrg_equals_two_models_with_shared_dropout_and_moves_batch_norm_once():
    network = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.Linear(8, 1)).double()
    inputs, reference = torch.randn(12, 3).double(), copy.deepcopy(network)
    batches = inputs.split(4)

    def gradients(model, batch, seed):
        torch.manual_seed(seed)
        return torch.autograd.grad(model(batch).square().mean(), list(model.parameters()))

    snapshot = copy.deepcopy(reference)
    full = gradients(snapshot, inputs, 99)
    for seed, batch in enumerate(batches):
        parts = gradients(reference, batch, seed), gradients(snapshot, batch, seed), full
        for param, now, then, whole in zip(reference.parameters(), *parts, strict=True):
            param.data -= 0.1 * (now - then + whole)

    optimizer = SVRG(network.parameters(), lr=0.1, buffers=network.buffers())
    torch.manual_seed(99)
    optimizer.snapshot(lambda: network(inputs).square().mean().backward())
    for seed, batch in enumerate(batches):
        torch.manual_seed(seed)
        optimizer.zero_grad()
        optimizer.step(lambda batch=batch: network(batch).square().mean().backward())
    torch.testing.assert_close(network.state_dict(), reference.state_dict())


def test_svrg_says_what_it_lacks():
    param = torch.ones(1, requires_grad=True)
    optimizer = SVRG([param])
    with pytest.raises(ValueError, match="no snapshot yet"):
        optimizer.step(lambda: param.sum().backward())
    optimizer.snapshot(lambda: param.sum().backward())
    with pytest.raises(ValueError, match="gradient twice"):
        optimizer.step()
