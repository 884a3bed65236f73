"""StratifiedOptimization with our data module gives the weights of a plain loop, or refuses with the fix."""

import copy
import pickle
import sys
import warnings
from dataclasses import dataclass
from functools import partial

import pytest
import pytorch_lightning
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import BaseFinetuning, EarlyStopping, GradientAccumulationScheduler, LearningRateFinder
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.nn.functional import cross_entropy
from torch.optim import SGD, Adam, AdamW
from torch.optim.lr_scheduler import OneCycleLR
from torch.utils.data import DataLoader, TensorDataset, default_collate

from lightning_ssag import (
    SAG,
    SAGA,
    SSAG,
    SVRG,
    DampedSSAG,
    SSAGClassifier,
    StratifiedBatchSampler,
    StratifiedClassDataModule,
    StratifiedOptimization,
)
from tests.training.project import (
    QUIET,
    WEIGHTS,
    Project,
    assert_same_weights,
    blobs,
    network,
    reference,
    scheduled,
    sgd,
    trainer,
)


def data(dataset=None, **options):
    return StratifiedClassDataModule(dataset or blobs(), **{"batch_size": 4} | options)


def fit(module, datamodule=None, *callbacks, settings=None, **options):
    fitter = trainer(StratifiedOptimization(**{"direction": "average"} | (settings or {})), *callbacks, **options)
    fitter.fit(module, datamodule or data())
    return fitter


OPTIMIZERS = {
    "sgd": sgd,
    "momentum": partial(SGD, lr=0.05, momentum=0.9, nesterov=True, weight_decay=0.1),
    "adam": partial(Adam, lr=0.01),
    "adamw": partial(AdamW, lr=0.01, weight_decay=0.1),
    "fused": partial(AdamW, lr=0.01, fused=True),
}


@pytest.mark.parametrize("direction", ["average", "unbiased", "damped", None])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_their_optimizer_follows_the_direction(name, direction):
    module = Project(OPTIMIZERS[name])
    expected = reference(module, scheduled(order="random"), OPTIMIZERS[name], direction or "damped")
    fit(module, data(order="random"), settings={"direction": direction})
    assert_same_weights(module, expected)


@pytest.mark.parametrize(("optimizer", "direction"), [(SSAG, "average"), (SAGA, "unbiased"), (DampedSSAG, "damped")])
def test_our_optimizer_is_told_the_stratum_the_weights_and_the_rates(optimizer, direction):
    module = Project(optimizer)
    expected = reference(module, scheduled(order="proportional"), sgd, direction, rates=lambda _: WEIGHTS)
    fit(module, data(order="proportional"), settings={"direction": direction})
    assert_same_weights(module, expected)


@pytest.mark.parametrize(
    ("optimizer", "options", "weights"),
    [
        (sgd, {"objective": "balanced"}, [1 / 3] * 3),
        (sgd, {"groups": 2}, [16 / 24, 8 / 24]),
        (SAG, {"sampling": "sample"}, [1 / 24] * 24),
        (partial(SSAG, weights=[1, 1, 2]), {}, [0.25, 0.25, 0.5]),
    ],
)
def test_the_strata_and_their_weights(optimizer, options, weights):
    module = Project(optimizer)
    expected = reference(module, scheduled(**options), weights=weights)
    fit(module, data(**options))
    assert_same_weights(module, expected)


@pytest.mark.parametrize("objective", ["mean", "balanced"])
def test_each_objective_reaches_its_own_optimum(objective):
    class Mean(Project):
        def loss(self, batch):
            return (self.net.bias - batch[0]).square().mean()

    labels = torch.tensor([0] * 90 + [1] * 10)
    module = Mean(net=nn.Linear(1, 1))
    fit(module, data(TensorDataset(labels.float(), labels), batch_size=5, objective=objective), max_epochs=4)
    assert module.net.bias.item() == pytest.approx({"mean": 0.1, "balanced": 0.5}[objective], abs=1e-4)


@dataclass
class Pair:
    inputs: torch.Tensor
    targets: torch.Tensor


@pytest.mark.parametrize("kind", ["dict", "dataclass"])
def test_batches_look_as_their_dataset_and_collate_function_make_them(kind):
    class Named(Project):
        def training_step(self, batch, batch_idx):
            return {
                "loss": self.loss((batch["x"], batch["label"]) if kind == "dict" else (batch.inputs, batch.targets))
            }

    module = Named()
    expected = reference(module, scheduled())
    if kind == "dict":
        fit(module, data([{"x": inputs, "label": label} for inputs, label in blobs()]))
    else:
        fit(module, data(collate_fn=lambda samples: Pair(*default_collate(samples))))
    assert_same_weights(module, expected)


def test_our_sampler_in_their_loader_gives_a_new_epoch_each_time_even_past_a_dropped_batch():
    def drop_the_second(samples):
        seen.append(samples)
        return None if len(seen) == 2 else default_collate(samples)

    module, updates, seen = Project(), scheduled(order="shuffled"), []
    expected = reference(module, updates[:1] + updates[2:])
    sampler = StratifiedBatchSampler(blobs().tensors[1], 4, order="shuffled")
    with pytest.warns(UserWarning, match="yielded None"):
        fit(module, DataLoader(blobs(), batch_sampler=sampler, collate_fn=drop_the_second))
    assert_same_weights(module, expected)


@pytest.mark.parametrize("algorithm", ["norm", "value"])
@pytest.mark.parametrize(("optimizer", "clipped"), [(sgd, "direction_of"), (SSAG, "gradient")])
def test_clipping_acts_on_the_direction_for_theirs_and_on_the_gradient_for_ours(optimizer, clipped, algorithm):
    clip = nn.utils.clip_grad_norm_ if algorithm == "norm" else nn.utils.clip_grad_value_
    module = Project(optimizer)
    expected = reference(module, scheduled(), **{clipped: lambda params: clip(params, 0.1)})
    fit(module, gradient_clip_val=0.1, gradient_clip_algorithm=algorithm)
    assert_same_weights(module, expected)


@pytest.mark.parametrize("optimizer", [sgd, SSAG])
def test_accumulated_batches_equal_one_large_batch_even_of_a_small_class(optimizer):
    dataset, module = blobs((11, 4, 2)), Project(optimizer)
    expected = reference(module, scheduled(dataset, 6), weights=[11 / 17, 4 / 17, 2 / 17])
    fit(module, data(dataset, batch_size=2), accumulate_grad_batches=3)
    assert_same_weights(module, expected)


def test_an_update_that_limit_train_batches_cuts_short_stays_in_its_stratum():
    class Recorder(Callback):
        def on_train_batch_start(self, trainer, module, batch, batch_idx):
            seen.append(batch[1].unique().item())

    seen = []
    fit(Project(), data(batch_size=2), Recorder(), accumulate_grad_batches=2, limit_train_batches=3)
    assert seen == [0, 0, 1, 2, 2, 0]


@pytest.mark.parametrize(
    ("options", "updates"),
    [
        ({"fast_dev_run": 4}, 4),
        ({"limit_train_batches": 4}, 8),
        ({"limit_train_batches": 0.5}, 6),
        ({"max_steps": 9}, 9),
        ({"reload_dataloaders_every_n_epochs": 1}, 12),
        ({"val_check_interval": 2, "num_sanity_val_steps": 2}, 12),
    ],
)
def test_the_trainers_limits_take_the_schedule_in_order(options, updates):
    module = Project()
    expected = reference(module, scheduled()[:updates])
    fit(module, data(val=blobs()), **options)
    assert_same_weights(module, expected)


def test_early_stopping():
    module = Project()
    expected = reference(module, scheduled())
    fit(module, data(val=blobs()), EarlyStopping("val/loss", min_delta=10, patience=1), max_epochs=9)
    assert_same_weights(module, expected)


@pytest.mark.parametrize("optimizer", [sgd, SSAG])
def test_a_scheduler_that_asks_for_the_length_of_the_run(optimizer):
    class Scheduled(Project):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            cycle = OneCycleLR(optimizer, 0.3, self.trainer.estimated_stepping_batches, cycle_momentum=False)
            return [optimizer], [{"scheduler": cycle, "interval": "step"}]

    def with_scheduler(params):
        optimizer = sgd(params)
        optimizer.cycle = OneCycleLR(optimizer, 0.3, 12, cycle_momentum=False)
        return optimizer

    module = Scheduled(optimizer)
    expected = reference(module, scheduled(), with_scheduler, after=lambda optimizer: optimizer.cycle.step())
    fit(module)
    assert_same_weights(module, expected)


@pytest.mark.parametrize("optimizer", [sgd, SSAG])
def test_bf16_mixed(optimizer):
    class Autocast(Project):
        def loss(self, batch):
            with torch.autocast("cpu", torch.bfloat16):
                return super().loss(batch)

    module = Project(optimizer)
    fit(module, precision="bf16-mixed")
    assert_same_weights(module, reference(Autocast(), scheduled()), 1e-4)


class Skipping(Project):
    """Its fifth batch overflows, or is skipped."""

    returns_none = False

    def training_step(self, batch, batch_idx):
        if (self.current_epoch, batch_idx) != (0, 4):
            return self.loss(batch)
        return None if self.returns_none else self.loss(batch) * torch.inf


@pytest.mark.parametrize(("optimizer", "twin"), [(sgd, sgd), (SSAG, sgd), (OPTIMIZERS["fused"], OPTIMIZERS["fused"])])
def test_under_a_grad_scaler_rows_are_unscaled_and_a_skipped_step_leaves_them_alone(optimizer, twin):
    class FullPrecision(Skipping):
        def loss(self, batch):
            with torch.autocast("cpu", enabled=False):
                return super().loss(batch)

    module, updates = FullPrecision(optimizer), scheduled()
    expected = reference(module, updates[:4] + updates[5:], twin)
    scaler = torch.amp.GradScaler("cpu", init_scale=1024, growth_interval=3)
    fit(module, plugins=[MixedPrecision("16-mixed", "cpu", scaler)])
    assert_same_weights(module, expected)


@pytest.mark.filterwarnings("ignore:.*returned `None`")
@pytest.mark.parametrize("optimizer", [sgd, SSAG])
def test_a_training_step_that_returns_none_is_skipped(optimizer):
    module, updates = Skipping(optimizer), scheduled()
    module.returns_none = True
    expected = reference(module, updates[:4] + updates[5:])
    fit(module)
    assert_same_weights(module, expected)


def test_torch_compile():
    module = Project()
    expected = reference(module, scheduled())
    fit(torch.compile(module, backend="eager"))
    assert_same_weights(module, expected)


@pytest.mark.parametrize("optimizer", [sgd, SSAG])
def test_a_layer_that_joins_the_optimizer_later(optimizer):
    class Unfreeze(BaseFinetuning):
        def freeze_before_training(self, module):
            self.freeze(module.net[0])

        def finetune_function(self, module, epoch, optimizer):
            if epoch == 1:
                self.unfreeze_and_add_param_group(module.net[0], optimizer, lr=0.1)

    module = Project(lambda params: optimizer([param for param in params if param.requires_grad]))
    expected = reference(module, scheduled(), before=lambda module, update: module.net[0].requires_grad_(update >= 6))
    fit(module, None, Unfreeze())
    assert_same_weights(module, expected)


def test_a_parameter_of_no_module_gets_rows_too():
    class Outside(Project):
        def parameters(self, recurse=True):
            return iter([self.net[0].weight])

        def configure_optimizers(self):
            return sgd(self.net.parameters())

    module = Outside()
    fit(module)
    assert_same_weights(module.net, reference(Project(), scheduled()))


def test_rows_for_some_parameters_and_in_half_precision():
    fitter = fit(Project(), settings={"table_params": ["net.2"], "table_dtype": "bfloat16"})
    rows = [entry["rows"] for entry in fitter.callbacks[0].rule.state.values()]
    assert [(row.shape, row.dtype) for row in rows] == [((3, 3, 5), torch.bfloat16), ((3, 3), torch.bfloat16)]


class Tunable(Project):
    def __init__(self, optimizer=SGD):
        super().__init__(optimizer)
        self.lr = 0.1

    def configure_optimizers(self):
        return self.build_optimizer(self.parameters(), lr=self.lr)


SEARCHED = {"theirs": Tunable, "ours": partial(Tunable, SSAG), "module": lambda: SSAGClassifier(network())}


@pytest.mark.filterwarnings("error:.*no gradient table")
@pytest.mark.parametrize("name", SEARCHED)
def test_the_learning_rate_finder_searches_with_the_table_and_leaves_no_trace(name):
    class Losses(Project):
        def loss(self, batch):
            losses.append(super().loss(batch).item())
            return super().loss(batch)

    def set_lr(optimizer):
        optimizer.param_groups[0]["lr"] = next(lrs, 0)

    module, datamodule, losses = SEARCHED[name](), data(), []
    fitter = trainer(*[] if name == "module" else [StratifiedOptimization(direction="average")], max_epochs=3)
    found = Tuner(fitter).lr_find(
        module, datamodule=datamodule, min_lr=0.01, num_training=18, early_stop_threshold=None
    )
    lrs = iter(found.results["lr"])
    reference(Losses(), scheduled(epochs=3), lambda params: SGD(params, next(lrs)), after=set_lr)
    smoothed = sum(0.02 * 0.98**age * loss for age, loss in enumerate(reversed(losses))) / (1 - 0.98**19)
    assert found.results["loss"][-1] == pytest.approx(smoothed, abs=1e-5)
    assert "on_train_start" not in vars(module)
    fitter.fit(module, datamodule)
    assert module.lr == found.suggestion()
    assert_same_weights(module, reference(Project(), scheduled(epochs=3), partial(SGD, lr=module.lr)))


@pytest.mark.parametrize("name", SEARCHED)
def test_the_learning_rate_finder_as_a_callback(name):
    module = SEARCHED[name]()
    fit(module, None, LearningRateFinder(min_lr=0.01, num_training_steps=18, early_stop_threshold=None), max_epochs=3)
    assert module.lr != 0.1
    assert_same_weights(module, reference(Project(), scheduled(epochs=3), partial(SGD, lr=module.lr)))


def test_the_batch_size_finder_with_our_optimizer():
    module, datamodule, fitter = Project(SSAG), data(), trainer(StratifiedOptimization(direction="average"))
    Tuner(fitter).scale_batch_size(module, datamodule=datamodule, init_val=2, max_trials=2)
    fitter.fit(module, datamodule)
    assert_same_weights(module, reference(Project(), scheduled(batch_size=datamodule.batch_size)))


def test_the_modules_own_validation_loader_is_still_used():
    class Validating(Project):
        def val_dataloader(self):
            return DataLoader(blobs(), 24)

    module = Validating()
    assert fit(module).callback_metrics["val/loss"] == module.loss(blobs().tensors)


@pytest.mark.parametrize("optimizer", [sgd, SSAG])
def test_sparse_gradients_and_a_first_gradient_of_zero(optimizer):
    class Lookup(Project):
        def loss(self, batch):
            return (self.net(batch[1]) - batch[1][:, None]).square().mean()

    module = Lookup(optimizer, nn.Embedding.from_pretrained(torch.zeros(3, 2), freeze=False, sparse=True))
    expected = reference(module, scheduled())
    fit(module)
    assert_same_weights(module, expected)


def test_an_epoch_that_the_module_ends_inside_an_update():
    class Impatient(Project):
        def on_train_batch_start(self, batch, batch_idx):
            return -1 if batch_idx == 5 else None

    module, updates = Impatient(), scheduled()
    expected = reference(module, updates[:2] + updates[3:5])
    fit(module, data(batch_size=2), accumulate_grad_batches=2)
    assert_same_weights(module, expected)


def test_the_callback_and_the_data_can_be_pickled_and_used_again():
    callback, datamodule = StratifiedOptimization(direction="average"), data()
    trainer(callback).fit(Project(), datamodule)
    for parts in ((callback, datamodule), pickle.loads(pickle.dumps((callback, datamodule)))):
        module = Project()
        trainer(parts[0]).fit(module, parts[1])
        assert_same_weights(module, reference(Project(), scheduled()))


class Blobs(StratifiedClassDataModule):
    def __init__(self, batch_size: int = 1):
        super().__init__(blobs(), batch_size=batch_size)


class Plain(Project):
    def __init__(self):
        super().__init__()


def test_their_own_lightning_cli(monkeypatch):
    flags = ["--data.batch_size=4", "--trainer.callbacks+=lightning_ssag.StratifiedOptimization"]
    flags += ["--trainer.callbacks.direction=unbiased", "--optimizer=Adam", "--optimizer.lr=1e-2"]
    monkeypatch.setattr(sys, "argv", ["main.py", "fit", *flags])
    with pytest.warns(UserWarning, match="will be overridden"):
        cli = LightningCLI(Plain, Blobs, trainer_defaults={**QUIET, "max_epochs": 2}, seed_everything_default=False)
    assert_same_weights(cli.model, reference(Project(), scheduled(), OPTIMIZERS["adam"], "unbiased"))


class OldImports(pytorch_lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = network()

    def training_step(self, batch, batch_idx):
        return cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        return sgd(self.parameters())


@pytest.mark.filterwarnings("ignore:You have overridden")
@pytest.mark.parametrize("base", [OldImports, Project])
@pytest.mark.parametrize("hook", ["on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"])
def test_both_of_lightnings_packages_work_and_keep_the_modules_transfer_hooks(base, hook):
    module = type("Doubling", (base,), {hook: lambda self, batch, *_: (2 * batch[0], batch[1])})()
    fit(module, **{"build": pytorch_lightning.Trainer} if base is OldImports else {})
    assert_same_weights(module, reference(Project(), [(j, (2 * x, y)) for j, (x, y) in scheduled()]))


class Manual(Project):
    automatic_optimization = False


class Iterating(Project):
    def training_step(self, dataloader_iter):
        return self.loss(next(dataloader_iter)[0])


class TwoPasses(SGD):
    def step(self, closure):
        closure()
        return super().step(closure)


REFUSED = {
    "mixed loader": (lambda module: fit(module, DataLoader(blobs(), 4, shuffle=True)), "stratum_of="),
    "mixed sampling": (lambda module: fit(module, data(sampling="mixed")), "sampling='class'"),
    "full batches": (lambda module: fit(module, data(sampling="full")), "needs an SSAGModule"),
    "blocks": (lambda module: fit(module, data(block_size=2)), "block_size=1"),
    "adaptive": (lambda module: fit(module, data(order="adaptive"), settings={"direction": "average"}), "unbiased"),
    "twice": (lambda module: fit(module, None, StratifiedOptimization(direction="average")), "Keep one"),
    "overfit": (lambda module: fit(module, overfit_batches=2), "Subset"),
    "growing windows": (lambda module: fit(module, None, GradientAccumulationScheduler({1: 2})), "accumulate_grad_b"),
    "detached loader": (
        lambda module: fit(module, data().train_dataloader(), accumulate_grad_batches=2),
        "datamodule=",
    ),
    "two sources of strata": (lambda module: fit(module, settings={"stratum_of": len, "num_strata": 3}), "labels="),
}


@pytest.mark.parametrize("optimizer", [sgd, SSAG])
@pytest.mark.parametrize("name", REFUSED)
def test_a_wrong_set_up_is_refused_before_the_first_update(name, optimizer):
    start, fix = REFUSED[name]
    module = Project(optimizer)
    with pytest.raises(ValueError, match=fix):
        start(module)
    assert_same_weights(module, Project(), 0)


@pytest.mark.parametrize(
    ("build", "fix"),
    [
        (Manual, "subclass SSAGModule"),
        (Iterating, "not dataloader_iter"),
        (partial(Project, torch.optim.LBFGS), "Use SSAG, SGD"),
        (partial(Project, SVRG), "Use SSAG, SGD"),
        (partial(Project, TwoPasses), "more than once"),
        (partial(Project, SAG), "sampling to 'sample'"),
        (partial(Project, partial(SSAG, num_strata=10)), "Leave out num_strata"),
        (lambda: SSAGClassifier(network(), method="adam"), "method='ssag'"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*dataloader_iter")
def test_a_module_that_cannot_follow_a_table_is_refused(build, fix):
    module = build()
    before = copy.deepcopy(module)
    with pytest.raises(ValueError, match=fix):
        fit(module)
    assert_same_weights(module, before, 0)


@pytest.mark.filterwarnings("ignore:.*in .*mode")
def test_our_optimizer_without_the_callback_is_refused():
    module = Project(SSAG)
    with pytest.raises(ValueError, match="add the StratifiedOptimization"):
        trainer().fit(module, data())
    assert_same_weights(module, Project(), 0)


def test_one_class_batches_without_a_table_get_a_warning_and_others_none():
    with pytest.warns(UserWarning, match="no gradient table"):
        trainer().fit(Project(), data())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*no gradient table")
        trainer().fit(Project(), data(sampling="mixed"))
        fit(Project())


def test_settings_that_our_optimizer_overrides_get_a_warning():
    with pytest.warns(UserWarning, match="table_dtype and direction will have no effect"):
        fit(Project(SSAG), settings={"direction": "unbiased", "table_dtype": "bfloat16"})


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"direction": "saga"}, "average, unbiased"),
        ({"stratum_of": len}, "pass num_strata"),
        ({"stratum_of": "source", "num_strata": 2}, "function"),
        ({"num_strata": 3}, "go with stratum_of"),
        ({"stratum_of": len, "num_strata": 0}, "1 or more"),
        ({"stratum_of": len, "strata": ["a", "a"]}, "each stratum once"),
        ({"stratum_of": len, "num_strata": 2, "weights": [1]}, "one for each stratum"),
    ],
)
def test_bad_arguments(settings, cause):
    with pytest.raises(ValueError, match=cause):
        StratifiedOptimization(**settings)
