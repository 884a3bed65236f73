import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.functional import hessian
from torch.nn.functional import cross_entropy

from benchmarks.theory import Ridge, independent_batches, sgd_gaps_and_bounds, squared_errors, ssag_errors
from lightning_ssag import theory
from lightning_ssag.optim import SAG, SAGA, SSAG, SVRG

CURVATURE = {"smoothness": 4.0, "convexity": 0.5}


@pytest.fixture(scope="module")
def ridge():
    return Ridge(stratum_size=20, width=3)


def eigenvalues(loss, shape):
    size = torch.Size(shape).numel()
    return torch.linalg.eigvalsh(hessian(loss, torch.zeros(shape, dtype=torch.float64)).view(size, size))


@pytest.mark.parametrize("labels", [None, [7, 7, 2, 7, 2, 7, 7, 7], range(8)], ids=["whole", "strata", "samples"])
@pytest.mark.parametrize("width", [3, 12])
def test_a_linear_models_curvature_is_that_of_its_hessians(labels, width):
    inputs = torch.randn(8, width, dtype=torch.float64)
    strata = torch.tensor([0] * 8 if labels is None else list(labels))
    losses = [
        lambda w, x=inputs[strata == j]: (x @ w[1:] + w[0] - 1).square().mean() / 2 + 0.3 * w.square().sum() / 2
        for j in strata.unique()
    ]
    steepest = max(eigenvalues(loss, [width + 1])[-1] for loss in losses)
    flattest = eigenvalues(lambda w: sum(loss(w) for loss in losses) / len(losses), [width + 1])[0]
    curvature = theory.linear_curvature(inputs, 0.3, None if labels is None else strata)
    assert curvature == pytest.approx((float(steepest), float(flattest)))


@pytest.mark.parametrize(("num_classes", "scale"), [(2, 0), (2, 1), (5, 0), (5, 1)])
def test_softmax_curvature_bounds_the_hessian_and_is_reached_by_two_classes(num_classes, scale):
    inputs, labels = torch.randn(30, 3, dtype=torch.float64), torch.randint(num_classes, (30,))
    point = scale * torch.randn(4, num_classes)

    def loss(step):
        w = point + step
        return cross_entropy(inputs @ w[1:] + w[0], labels) + 0.1 * w.square().sum() / 2

    exact, bounds = eigenvalues(loss, point.shape), theory.softmax_curvature(inputs, 0.1)
    assert float(exact[0]) == pytest.approx(bounds.convexity)
    if (num_classes, scale) == (2, 0):
        assert float(exact[-1]) == pytest.approx(bounds.smoothness)
    else:
        assert exact[-1] < bounds.smoothness


@pytest.mark.parametrize(("step", "batch_size"), [(0.1, 1), (1.0, 10), (1.8, 40), (1.0, 80)])
def test_the_cvi_bound_holds_for_sgd(ridge, step, batch_size):
    lr = step / theory.linear_curvature(ridge.inputs, ridge.penalty, bias=False).smoothness
    gaps, bounds = sgd_gaps_and_bounds(ridge, lr, batch_size, updates=40, runs=100)
    assert (gaps <= bounds).all()
    assert bounds[-1].isfinite()


def test_the_cvi_floor_is_exact_on_a_round_bowl():
    targets, weights = torch.randn(10, dtype=torch.float64), torch.zeros(20_000, dtype=torch.float64)
    for _ in range(20):
        weights -= 0.6 * 2 * (weights - targets[torch.rand(len(weights), 10).topk(4).indices].mean(dim=1))
    total = float((2 * targets).var(correction=0))
    floor = theory.cvi_floor(lr=0.6, smoothness=2, convexity=2, total=total, batch_size=4, num_samples=10)
    assert float((weights - targets.mean()).square().mean()) == pytest.approx(floor, rel=0.03)


@given(st.floats(0.01, 0.49), st.integers(1, 10))
def test_the_cvi_bound_solves_its_recursion(lr, batch_size):
    rate = theory.cvi_rate(lr=lr, **CURVATURE)
    floor = theory.cvi_floor(lr=lr, total=2.7, batch_size=batch_size, num_samples=10, **CURVATURE)
    gap = 5.0
    for _ in range(7):
        gap = (1 - 2 * lr * 0.5 + lr**2 * 0.5 * 4) * gap + lr**2 * 4 / 2 * (1 - batch_size / 10) * 3.0 / batch_size
    assert theory.cvi_bound(7, gap=5.0, rate=rate, floor=floor) == pytest.approx(gap)


def test_ssag_converges_linearly_on_whole_classes(ridge):
    batches = independent_batches(ridge, ridge.stratum_size, "random", runs=1)
    errors = ssag_errors(ridge, batches, updates=1500, runs=1)
    assert all(error <= ridge.bound(update) for update, error in enumerate(errors.tolist(), start=1))
    assert errors[-1] < 1e-16


def test_a_start_at_the_optimum_needs_the_between_term_that_the_paper_lacks(ridge):
    optimizer = SSAG([ridge.optimum[None].clone()], ridge.lr, ridge.num_strata)
    errors = squared_errors(ridge, optimizer, independent_batches(ridge, ridge.stratum_size, "random", 1), 20)
    start = {"num_strata": ridge.num_strata, "squared_distance": 0.0, **ridge.curvature}
    assert theory.claimed_bound(0, within=ridge.within, batch_size=20, stratum_size=20, **start) == 0
    assert 1e-6 < errors.max() < theory.ssag_bound(20, between=ridge.between, **start)


@pytest.mark.parametrize(("batch_size", "order"), [(1, "cyclic"), (5, "shuffled"), (5, "random")])
def test_on_smaller_batches_ssag_stalls_at_the_estimated_floor(ridge, batch_size, order):
    updates = 5000 if order == "random" else 1200  # the runs share one order, which only time averages out
    errors = ssag_errors(ridge, independent_batches(ridge, batch_size, order, runs=100), updates, runs=100)
    assert float(errors[500:].mean()) == pytest.approx(ridge.floor(batch_size, order), rel=0.12)
    assert ridge.claim(10_000, batch_size) < 1e-6 * errors[-1]


def test_the_floor_follows_unequal_weights_and_a_stratum_that_is_taken_whole():
    targets = [torch.tensor([-1.0, 0, 0, 1]) * 3, torch.tensor([4.0, 5, 6]), torch.tensor([-9.0, 1])]
    shares, weights = [0.7, 0.2, 0.1], torch.zeros(4000)
    optimum = sum(share * part.mean() for share, part in zip(shares, targets, strict=True))
    optimizer = SSAG([weights], lr=0.02, weights=shares)
    for update in range(400):
        part = targets[update % 3]
        weights.grad = weights - part[torch.rand(len(weights), len(part)).topk(2).indices].mean(dim=1)
        optimizer.step(stratum=update % 3)
    labels = torch.tensor([0] * 4 + [1] * 3 + [2] * 2)
    gradients = optimum - torch.cat(targets)
    floor = theory.noise_floor(
        lr=0.02, hessian=torch.eye(1), gradients=gradients, labels=labels, batch_size=2, weights=[7, 2, 1]
    )
    assert float((weights - optimum).square().mean()) == pytest.approx(floor, rel=0.1)


def test_the_claim_is_the_papers_formula(ridge):
    variances = ridge.final_gradients.view(4, 20, 3).var(dim=1).sum()
    start = 9 * (1 - 5 / 20) / (4 * 5) * variances + 3 * ridge.optimum.square().sum()
    assert ridge.claim(30, 5) == pytest.approx(float(start) * theory.ssag_rate(num_strata=4, **ridge.curvature) ** 30)


@given(st.floats(1e-12, 100), st.integers(1, 10**6), st.floats(0, 10), st.floats(0, 10))
def test_the_count_of_updates_is_the_least_that_meets_the_tolerance(tolerance, num_strata, squared_distance, between):
    facts = {"num_strata": num_strata, "squared_distance": squared_distance, "between": between, **CURVATURE}
    count = theory.ssag_updates(tolerance, **facts)
    assert theory.ssag_bound(count, **facts) <= tolerance
    assert count == 0 or theory.ssag_bound(count - 1, **facts) > tolerance


@pytest.fixture(scope="module")
def samples():
    problem = Ridge(num_strata=8, stratum_size=1, width=2, penalty=1.0)
    return problem, problem.curvature["smoothness"], problem.curvature["convexity"]


@pytest.mark.parametrize("method", [SAG, SAGA])
def test_sag_and_saga_are_at_least_as_fast_as_their_rates(samples, method):
    problem, smoothness, convexity = samples
    lr = 1 / (2 * 8 * smoothness) if method is SAG else 1 / (2 * (8 * convexity + smoothness))
    rate = (theory.sag_rate if method is SAG else theory.saga_rate)(num_samples=8, **problem.curvature)
    assert 1 - rate == pytest.approx(lr * convexity / (4 if method is SAG else 1))
    optimizer = method([torch.zeros(1, 2, dtype=torch.float64)], lr, num_strata=8)
    errors = squared_errors(problem, optimizer, independent_batches(problem, 1, "random", 1), 300)
    assert errors[-1] < rate**300 * problem.optimum.square().sum()


def test_svrg_is_at_least_as_fast_as_its_rate(samples):
    problem, smoothness, convexity = samples
    lr, every = 0.1 / smoothness, round(50 * smoothness / convexity)
    rate = theory.svrg_rate(lr=lr, snapshot_every=every, **problem.curvature)
    assert rate == pytest.approx(0.5, rel=0.01)  # 1/(0.1·0.8·50) + 0.2/0.8
    weights = torch.zeros(1, 2, dtype=torch.float64)
    start = problem.gap(weights)
    optimizer = SVRG([weights.requires_grad_()], lr)

    def backward(indices=slice(None)):
        weights.grad = problem.sample_gradients(weights.detach(), indices).mean(dim=1)

    optimizer.snapshot(backward)
    for indices in torch.randint(8, (every, 1)):
        optimizer.step(lambda indices=indices: backward(indices))
    assert problem.gap(weights) < rate * start


def floor(**changes):
    facts = {"hessian": torch.eye(2), "gradients": torch.randn(4, 2), "labels": torch.tensor([0, 0, 1, 1])}
    return theory.noise_floor(**{"lr": 0.1, "batch_size": 1, **facts, **changes})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.cvi_rate(lr=0.5, **CURVATURE), "2/L = 0.5"),
        (lambda: theory.svrg_rate(lr=0.2, snapshot_every=9, **CURVATURE), r"1/\(2L\) = 0.125"),
        (lambda: theory.cvi_floor(lr=0.1, total=1, batch_size=5, num_samples=4, **CURVATURE), "batch_size"),
        (lambda: theory.ssag_rate(num_strata=2, smoothness=1, convexity=0), "Weight decay"),
        (lambda: theory.saga_rate(num_samples=2, smoothness=1, convexity=2), "convexity ≤ smoothness"),
        (lambda: theory.ssag_lr(num_strata=0, smoothness=1), "num_strata"),
        (lambda: theory.linear_curvature(torch.ones(2, 2), -1), "weight_decay"),
        (lambda: floor(order="sorted"), "order must be"),
        (lambda: floor(hessian=torch.zeros(2, 2)), "positive definite"),
        (lambda: floor(hessian=torch.eye(3)), "2 × 2"),
        (lambda: floor(labels=torch.zeros(3)), "4 samples"),
        (lambda: floor(weights=[1, 1, 1]), "2 numbers"),
    ],
)
def test_arguments_outside_the_theory_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
