"""The thin factors and their products, against whole matrices."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_ssag.optim.curvature.grouping import stacks_of
from lightning_ssag.optim.curvature.thin import Sketch, SumOfProducts, Thin, inverse_root
from lightning_ssag.optim.step.whitening import Shrinkage

FLOAT64 = {"dtype": torch.float64}


def dense(thin):
    return thin.rows.mT @ thin.rows + torch.diag_embed(thin.diagonal)


@given(st.integers(1, 4), st.integers(1, 9), st.integers(1, 9), st.integers(1, 5))
def test_the_sum_of_products_is_that_of_the_whole_matrices(count, height, width, rank):
    outputs, inputs = (
        Thin(torch.randn(2, count, rank, size, **FLOAT64), torch.rand(2, count, size, **FLOAT64))
        for size in (height, width)
    )
    matrix = torch.randn(2, height, width, **FLOAT64)
    expected = (dense(outputs) @ matrix[:, None] @ dense(inputs)).sum(dim=1)
    torch.testing.assert_close(SumOfProducts(outputs, inputs)(matrix), expected)


@pytest.mark.parametrize(("size", "rank"), [(1, 1), (9, 9), (60, 5), (60, 60)])
def test_a_sketch_has_the_true_diagonal_and_is_exact_up_to_its_rank(size, rank):
    noise = torch.randn(200, rank, **FLOAT64) @ torch.randn(rank, size, **FLOAT64)
    sketch = Sketch.empty(noise[None], earlier=None)
    for part in noise[None].split(7, dim=1):
        sketch.add(part)
        sketch.add_diagonal(part.square().sum(dim=1))
    (found,) = dense(sketch.with_trace_one())
    truth = noise.T @ noise / noise.square().sum()
    torch.testing.assert_close(found.diagonal(), truth.diagonal())
    assert torch.allclose(found, truth, atol=1e-4) == (rank <= 16)


def test_the_preconditioner_is_the_inverse_root_of_the_mean():
    axes = torch.linalg.qr(torch.randn(6, 6, **FLOAT64)).Q
    eigenvalues = torch.tensor([0.7, 0.2, 0.07, 0.02, 0.007, 0.003], **FLOAT64)
    halves = Thin((axes * eigenvalues.sqrt()).T.reshape(1, 2, 3, 6), torch.zeros(1, 2, 6, **FLOAT64))
    root = None
    for _ in range(10):
        root = inverse_root(halves, ridge=0.06, earlier=root)
    found = torch.eye(6, **FLOAT64)
    root.apply_to_rows_(found[None])
    torch.testing.assert_close(found, axes * (0.01 / (eigenvalues + 0.01)).sqrt() @ axes.T)


@given(st.integers(1, 9), st.integers(1, 4), st.integers(1, 4))
def test_two_shrinkages_in_one_pass_are_the_two_in_turn(size, rank, other_rank):
    first, second = (
        Shrinkage(torch.randn(2, each, size, **FLOAT64), torch.randn(2, size, each, **FLOAT64))
        for each in (rank, other_rank)
    )
    found = torch.eye(size, **FLOAT64).repeat(2, 1, 1)
    expected = (found - first.cut @ first.basis) @ (found - second.cut @ second.basis)
    first.followed_by(second).apply_to_rows_(found)
    torch.testing.assert_close(found, expected)


def test_a_bias_joins_the_weight_before_it_and_layers_of_one_shape_make_a_stack():
    shapes = [(4, 3), (4,), (4,), (5, 4, 3, 3), (5,), (2, 5), (3,), (), (4, 3), (4,), (4, 3)]
    found = [(stack.count, stack.widths) for stack in stacks_of([torch.zeros(shape) for shape in shapes])]
    assert found == [(2, [3, 1]), (1, [1]), (1, [36, 1]), (1, [5]), (1, [1]), (1, [1]), (1, [3])]


@given(st.integers(10, 30), st.integers(0, 100))
def test_shared_terms_are_nowhere_softer_than_the_sources_themselves(sources, seed):
    """Each source has directions and a size of its own, so the product of their means would be far too soft."""
    generator = torch.Generator().manual_seed(seed)
    (layer,) = stacks_of([torch.zeros(5, 6, **FLOAT64)])
    for source in range(sources):
        left, right = (torch.randn(size, generator=generator, **FLOAT64) for size in (5, 6))
        layer.learn(source, torch.outer(left, right)[None])
        layer.end_visit(source)
        layer.set_part(source, layer.sources[source].variance)
        layer.leave(source, torch.tensor(1.0 + source))
    shares = dict.fromkeys(range(sources), 1 / sources)
    moves = torch.eye(30, **FLOAT64).view(30, 1, 5, 6)
    shared = torch.stack([layer.drift(shares, move).flatten() for move in moves])
    each = (torch.kron(dense(own.outputs)[0], dense(own.inputs)[0]) * own.scale for own in layer.sources.values())
    exact = sum(each) / sources
    assert torch.linalg.eigvalsh(shared - exact).min() > -1e-4
    assert shared.trace() < exact.trace() * (sources / 4 + 1)
