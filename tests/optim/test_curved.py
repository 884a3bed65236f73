import copy
import pickle
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch.multiprocessing.reductions import StorageWeakRef

from lightning_ssag import CurvedSSAG, StratifiedGradients, WhitenedSSAG
from tests.optim.curving import curving_early
from tests.optim.problems import Noisy, as_off_the_cpu, through_a_file

VISITS = [0] * 40 + [1] * 70 + [2] * 36
FLOAT64 = {"dtype": torch.float64}


@pytest.fixture
def few_updates_curve():
    with curving_early():
        yield


class Kronecker:
    """Source j has the gradient B_j·(W − C_j)·A_j, with noise whose covariance is in proportion to that curvature."""

    def __init__(self, noise, weights=(1, 1, 1), shape=(5, 7)):
        self.generator = torch.Generator().manual_seed(0)
        self.noise = noise
        self.shares = [weight / sum(weights) for weight in weights]
        self.roots = [[self._root(size) for size in shape] for _ in weights]
        self.centres = [self._normal(*shape) for _ in weights]
        self.weight = torch.zeros(shape, **FLOAT64, requires_grad=True)

    def _normal(self, *shape):
        return torch.randn(shape, generator=self.generator, **FLOAT64)

    def _root(self, size):
        return torch.linalg.qr(self._normal(size, size)).Q * torch.logspace(0, -0.6, size, **FLOAT64)

    def gradient(self, source):
        outputs, inputs = self.roots[source]
        return outputs @ outputs.T @ (self.weight.detach() - self.centres[source]) @ inputs @ inputs.T

    def backward(self, source):
        outputs, inputs = self.roots[source]
        self.weight.grad = self.gradient(source) + self.noise * outputs @ self._normal(*self.weight.shape) @ inputs.T

    def optimum(self, weight_decay=0.0):
        hessians = [share * torch.kron(b @ b.T, a @ a.T) for share, (b, a) in zip(self.shares, self.roots, strict=True)]
        pull = sum(hessian @ centre.flatten() for hessian, centre in zip(hessians, self.centres, strict=True))
        ridge = weight_decay * torch.eye(len(pull), **FLOAT64)
        return torch.linalg.solve(sum(hessians) + ridge, pull).view_as(self.weight)

    def train(self, optimizer, stream, gradients=None):
        """Returns the distance from the optimum, as a share of that at the start."""
        first_lr = optimizer.param_groups[0]["lr"]
        for update, source in enumerate(stream):
            optimizer.param_groups[0]["lr"] = first_lr * min(1, 2 - 2 * update / len(stream))
            self.backward(source)
            if gradients is None:
                optimizer.step(stratum=source)
            else:
                gradients.correct(source)
                optimizer.step()
        optimum = self.optimum(optimizer.param_groups[0]["weight_decay"])
        return ((self.weight - optimum).norm() / optimum.norm()).item()


def uneven_visits(rounds):
    rng = np.random.default_rng(0)
    order = np.concatenate([rng.permutation(3) for _ in range(rounds)])
    return np.repeat(order, rng.integers(30, 120, len(order))).tolist()


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_it_finds_the_closed_form_optimum_where_flat_rows_do_not(noise):
    def distance(rule, lr):
        problem = Kronecker(noise, weights=(1, 2, 4))
        return problem.train(rule([problem.weight], lr, weights=[1, 2, 4]), uneven_visits(rounds=8))

    curved = distance(CurvedSSAG, 0.02)
    assert curved < 0.06
    assert curved < min(distance(WhitenedSSAG, lr) for lr in (0.005, 0.02)) / 1.5


@pytest.mark.parametrize(("kind", "lr"), [("SGD", 0.3), ("Adam", 0.02)])
def test_another_optimizer_finds_it_too_with_its_own_weight_decay(kind, lr):
    problem = Kronecker(noise=0.02)
    optimizer = getattr(torch.optim, kind)([problem.weight], lr=lr, weight_decay=0.05)
    assert problem.train(optimizer, uneven_visits(rounds=8), StratifiedGradients(optimizer, "curved")) < 0.05


def test_an_absent_source_says_its_gradient_at_weights_that_it_never_saw(monkeypatch):
    """The weights are moved by hand. One return fixes the scale, and another move then tests it."""
    monkeypatch.setattr("lightning_ssag.optim.curvature.scale.GAIN", 1.0)
    problem = Kronecker(noise=0.05, weights=(1, 1))
    optimizer = CurvedSSAG([problem.weight], lr=0.0, num_strata=2)
    for source, length in [(0, 1200), (1, 40), (0, 1200), (1, 1)]:
        for _ in range(length):
            problem.backward(source)
            optimizer.step(stratum=source)
            if source == 1:
                problem.weight.data += problem._normal(5, 7) / length**0.5
    directions = []
    optimizer.register_direction_hook(lambda _, found: directions.append(found[0].clone()))
    for _ in range(2):
        problem.weight.grad = torch.zeros_like(problem.weight)
        optimizer.step(stratum=1)
    said = 2 * directions[-1]
    flat = optimizer.state[problem.weight]["rows"][0]
    truth = problem.gradient(0)
    assert (said - truth).norm() < 0.25 * (flat - truth).norm()


@pytest.mark.usefixtures("few_updates_curve")
@pytest.mark.parametrize("layout", ["bucket", "channels_last"])
@pytest.mark.parametrize("shape", [(6, 4, 2, 2), (12, 8, 1, 1), (16, 1, 2, 3)])
def test_the_correction_works_wherever_a_gradient_lies_and_lets_go_of_it(layout, shape):
    """DDP's gradients are views into a bucket, whose other parts must stay as they are."""

    def directions(layout):
        generator = torch.Generator().manual_seed(0)
        weight = torch.ones(shape, **FLOAT64)
        if layout == "channels_last":
            weight = weight.to(memory_format=torch.channels_last)
        gradients, found = StratifiedGradients([weight.requires_grad_()]), []
        for source in np.repeat([0, 1, 0], 6).tolist():
            bucket = torch.ones(106, **FLOAT64)
            weight.grad = bucket[5:-5].view_as(weight) if layout == "bucket" else torch.empty_like(weight)
            weight.grad.copy_(torch.randn(weight.shape, generator=generator))
            gradients.correct(source)
            found.append(weight.grad.clone())
            assert bucket[:5].eq(1).all() and bucket[-5:].eq(1).all()
            memory = StorageWeakRef(weight.grad.untyped_storage())
            weight.grad = bucket = None
            assert memory.expired()
        return found

    torch.testing.assert_close(directions(layout), directions("plain"))


@pytest.mark.parametrize("route", [nullcontext, as_off_the_cpu])
def test_stacked_layers_move_as_single_ones_do_and_one_may_join_late(route, monkeypatch):
    def weights():
        torch.manual_seed(0)
        layers = [torch.nn.Sequential(torch.nn.Linear(6, 6), torch.nn.LayerNorm(6)) for _ in range(3)]
        network = torch.nn.Sequential(*layers).double()
        optimizer = CurvedSSAG(network.parameters(), 0.002, 3)
        for update, source in enumerate([*VISITS, *[0] * 9]):
            layers[1].requires_grad_(update > 50)
            optimizer.zero_grad()
            (network(torch.randn(8, 6, **FLOAT64) + source) - torch.randn(8, 6)).square().mean().backward()
            optimizer.step(stratum=source)
        return list(network.parameters()), max(stack.count for stack in optimizer.curvature.layers)

    with route():
        together, count = weights()
    monkeypatch.setattr("lightning_ssag.optim.curvature.grouping._STACK_IN_CACHE", 1)
    alone, one = weights()
    assert (count, one) == (4, 1)
    torch.testing.assert_close(together, alone, atol=1e-6, rtol=0)


def test_sources_that_share_factors_still_find_the_optimum(monkeypatch):
    monkeypatch.setattr("lightning_ssag.optim.curvature.layer.MOST_TERMS", 2)
    monkeypatch.setattr("lightning_ssag.optim.curvature.layer.SHARED_TERMS", 2)
    problem = Kronecker(noise=0.02, weights=[1] * 6)
    optimizer = CurvedSSAG([problem.weight], 0.01, num_strata=6)
    assert problem.train(optimizer, np.repeat([*range(6)] * 6, 40).tolist()) < 0.1
    assert optimizer.curvature.layers[0]._absent[1].d.shape[1] == 2


def test_a_sample_of_the_move_gives_the_scale_that_all_of_it_does(monkeypatch):
    def scale_and_stride():
        problem = Kronecker(noise=0.02, shape=(120, 180))
        optimizer = CurvedSSAG([problem.weight], 0.01, num_strata=3)
        problem.optimum = lambda _: problem.weight
        problem.train(optimizer, np.repeat([0, 1, 2] * 2, 32).tolist())
        return optimizer.curvature.scale.value.item(), optimizer.curvature.layers[0].stride

    sampled, stride = scale_and_stride()
    monkeypatch.setattr("lightning_ssag.optim.curvature.layer.SPARSEST", 1)
    whole, one = scale_and_stride()
    assert (stride, one) == (7, 1) and whole > 0
    assert sampled == pytest.approx(whole, rel=0.05)


@pytest.mark.parametrize("route", [nullcontext, as_off_the_cpu])
def test_a_large_layer_finds_the_optimum_with_a_quarter_of_the_lessons(route, monkeypatch):
    def error_and_lessons():
        problem = Kronecker(noise=0.02)
        optimizer = CurvedSSAG([problem.weight], 0.01, num_strata=3)
        with route():
            error = problem.train(optimizer, np.repeat([0, 1, 2] * 8, 64).tolist())
        return error, optimizer.curvature.layers[0].lessons

    error, lessons = error_and_lessons()
    monkeypatch.setattr("lightning_ssag.optim.curvature.layer.LARGE", 5 * 7)
    error_if_large, lessons_if_large = error_and_lessons()
    assert (lessons, lessons_if_large) == (7 + 28, 9)
    assert error_if_large < 1.5 * error < 0.1


@pytest.mark.parametrize("visit", [2, 3, 4, 9])
def test_a_short_visit_teaches_large_and_small_layers_alike(visit, monkeypatch):
    monkeypatch.setattr("lightning_ssag.optim.curvature.layer.LARGE", 100)
    params = [torch.zeros(shape, requires_grad=True) for shape in ((30, 30), (10, 9))]
    optimizer, generator = CurvedSSAG(params, num_strata=3), torch.Generator().manual_seed(0)
    for source in [0] * 100 + [1] * visit + [2]:
        for param in params:
            param.grad = torch.randn(param.shape, generator=generator)
        optimizer.step(stratum=source)
    parts = [layer.sources[1].part.item() for layer in optimizer.curvature.layers]
    assert parts == pytest.approx([900 / 990, 90 / 990], abs=0.04)


def test_a_first_visit_that_barely_curves_does_not_throw_sgd_off():
    """Over two updates the gradient changes by the noise that made the move, which looks like a vast curvature."""
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(8, 12), torch.nn.Tanh(), torch.nn.Linear(12, 3))
    optimizer = torch.optim.SGD(network.parameters(), 0.1)
    gradients = StratifiedGradients(optimizer)
    for source in np.repeat([0, 1, 0], 33).tolist():
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(torch.randn(6, 8) + source), torch.randint(3, (6,))).backward()
        gradients.correct(source)
        optimizer.step()
    assert network[0].weight.abs().max() < 1


def steer(problem, gradients, stream, start=0):
    optimizer = torch.optim.SGD(problem.params, 0.05)
    for update, stratum in list(enumerate(stream))[start:]:
        problem.backward(stratum, update)
        gradients.correct(stratum)
        optimizer.step()
    return problem.weights()


def test_it_is_the_whitened_rule_while_the_visits_are_short():
    def weights(rule, stream):
        problem = Noisy()
        return problem.train(rule(problem.params, 0.01, 3), stream)

    short = [0] * 31 + [1] * 5 + [2] * 40 + [0] * 20
    assert torch.equal(weights(CurvedSSAG, short), weights(WhitenedSSAG, short))
    assert not torch.allclose(weights(CurvedSSAG, VISITS), weights(WhitenedSSAG, VISITS))


def test_it_gives_its_memory_back_once_the_visits_are_short_again():
    problem = Noisy()
    optimizer = CurvedSSAG(problem.params, 0.01, 3)
    problem.train(optimizer, VISITS)
    assert "absent" in optimizer.state[problem.params[0]]
    assert problem.train(optimizer, [0, 1, 2] * 4).isfinite().all()
    assert optimizer.curvature is None and optimizer.state[problem.params[0]].keys() == {
        "rows",
        "sum",
        "was_zero",
        "patience",
    }


@pytest.mark.usefixtures("few_updates_curve")
@pytest.mark.parametrize("stop", [2, 6, 7, 19])
@pytest.mark.parametrize(
    ("dtype", "settings"),
    [(torch.float32, {"table_rank": 2}), (torch.bfloat16, {}), (torch.complex64, {})],
    ids=["thin", "bfloat16", "complex"],
)
def test_it_resumes_exactly_as_an_optimizer_and_as_a_direction(dtype, settings, stop):
    stream = [0] * 6 + [1] * 7 + [2] * 5 + [0] * 3 + [1] * 2
    for build, train in (
        (lambda params: CurvedSSAG(params, 0.01, 3, **settings), Noisy.train),
        (lambda params: StratifiedGradients(params, "curved", **settings), steer),
    ):
        first, second = Noisy(dtype), Noisy(dtype)
        rule = build(first.params)
        train(first, rule, stream[:stop])
        second.params = copy.deepcopy(first.params)
        resumed = build(second.params)
        resumed.load_state_dict(through_a_file(rule.state_dict()))
        third, unpickled = pickle.loads(pickle.dumps((first, rule)))
        unbroken = train(first, rule, stream, stop)
        assert unbroken.isfinite().all() and getattr(rule, "rule", rule).curvature is not None
        assert torch.equal(train(second, resumed, stream, stop), unbroken)
        assert torch.equal(train(third, unpickled, stream, stop), unbroken)


@pytest.mark.usefixtures("few_updates_curve")
def test_lists_and_autocast_change_nothing_and_nothing_is_read_from_the_device():
    def weights(dtype, device="cpu"):
        problem = Noisy(dtype, device)
        stream = [0, 0, 0, 0, 1, 1, 1, 0, 0]
        problem.train(CurvedSSAG(problem.params, 0.003, 3), stream)
        return steer(problem, StratifiedGradients(problem.params, "curved"), stream)

    state = torch.get_rng_state()
    plain = weights(torch.float32)
    assert torch.equal(torch.get_rng_state(), state)
    with torch.autocast("cpu"):
        assert torch.equal(weights(torch.float32), plain)
    with as_off_the_cpu():
        in_lists = weights(torch.float64)
    torch.testing.assert_close(in_lists, weights(torch.float64), atol=1e-5, rtol=0)
    assert weights(torch.float32, "meta").is_meta  # reading a meta tensor raises


@pytest.mark.filterwarnings("ignore:The gradient of update")
@pytest.mark.parametrize("route", [nullcontext, as_off_the_cpu])
def test_bad_gradients_and_visits_of_one_update_leave_everything_finite(route):
    problem = Noisy(torch.float32)
    optimizer = CurvedSSAG(problem.params, 0.01, 4)
    stream = [*VISITS, 3, *VISITS, 3, 0, 0, 0]
    for update, stratum in enumerate(stream):
        problem.backward(stratum, update)
        if update in (42, 147, 200):  # in a lesson, and as a source comes back
            problem.params[0].grad[0, 0] = torch.nan
        if stratum == 2:
            problem.params[2].grad.zero_()
        with route():
            optimizer.step(stratum=stratum)
    assert optimizer.curvature.scale.value.isfinite() and (problem.weights().abs() < 5).all()


def test_a_source_that_runs_dry_leaves_the_objective_with_its_curvature():
    problem = Kronecker(noise=0.02)
    optimizer = CurvedSSAG([problem.weight], 0.02, num_strata=3)
    problem.shares = [0.5, 0.5, 0.0]
    assert problem.train(optimizer, np.repeat([0, 1, 2] * 4 + [0, 1] * 22, 40).tolist()) < 0.06
    assert optimizer.curvature.layers[0].sources.keys() == {0, 1}


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_a_source_that_runs_dry_within_an_endless_visit_stops_pulling(dtype):
    weight = torch.zeros(2, 3, dtype=dtype, requires_grad=True)
    optimizer = CurvedSSAG([weight], 0.02, num_strata=2)
    for source in [*np.repeat([0, 1] * 4, 32), *[0] * 1200]:
        weight.grad = weight.detach() - (1, 3)[source]
        optimizer.step(stratum=source)
    assert optimizer.table.attendance.absent == {1}
    assert (weight - 1).abs().max() < 0.1


def test_curvature_that_would_not_fit_is_refused_and_the_run_can_go_on(monkeypatch):
    problem, unbroken = Noisy(), Noisy()
    optimizer = CurvedSSAG(problem.params, 0.01, 3)
    with monkeypatch.context() as patch, pytest.raises(MemoryError, match="Take whitened in place of curved"):
        patch.setattr("lightning_ssag.optim.table.memory.free_bytes", lambda device: 20_000)  # the rows take 12 kB
        problem.train(optimizer, VISITS)
    expected = unbroken.train(CurvedSSAG(unbroken.params, 0.01, 3), VISITS)
    assert torch.equal(problem.train(optimizer, VISITS, 31), expected)


def test_the_memory_for_each_further_source_is_its_row_and_thin_factors():
    def saved_bytes(sources):
        weight = torch.zeros(256, 512, requires_grad=True)
        optimizer = CurvedSSAG([weight], num_strata=sources)
        for source in np.repeat(range(sources), 32).tolist():
            weight.grad = torch.rand_like(weight)
            optimizer.step(stratum=source)
        return len(pickle.dumps(optimizer.state_dict())) / weight.nbytes

    assert 1 < (saved_bytes(12) - saved_bytes(3)) / 9 < 1.15


def test_neither_rule_takes_the_state_of_the_other():
    params = Noisy().params
    for rule, other in [(CurvedSSAG, WhitenedSSAG), (WhitenedSSAG, CurvedSSAG)]:
        with pytest.raises(ValueError, match="another rule"):
            rule(params, num_strata=2).load_state_dict(other(params, num_strata=2).state_dict())
