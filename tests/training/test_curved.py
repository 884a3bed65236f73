"""The curved rule in visits that are long enough to curve, by each route that a user can take."""

from functools import partial

import pytest
import torch
from torch import nn

from lightning_ssag import CurvedSSAG, SSAGClassifier, StratifiedOptimization
from lightning_ssag.training.compat.internals import WEIGHTS_ONLY
from tests.optim.curving import curving_early
from tests.training.project import Project, assert_same_weights, data, network, trainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def six_updates_are_a_long_visit():
    with curving_early():
        yield


def fit(steps, options, precision="32-true", ckpt_path=None):
    callback = StratifiedOptimization(check_loss=False, **options)
    fitter = trainer(callback, max_steps=steps, precision=precision)
    module = Project(partial(torch.optim.Adam, lr=0.01), network(nn.BatchNorm1d(5)))
    fitter.fit(module, data(run_length=6), ckpt_path=ckpt_path, **WEIGHTS_ONLY)
    assert callback.rule.curvature.scale.value > 0
    return fitter


@pytest.mark.parametrize(
    ("options", "precision"),
    [({}, "32-true"), ({"table_dtype": "bfloat16"}, "bf16-mixed"), ({"table_rank": 1}, "32-true")],
    ids=str,
)
def test_the_callback_curves_by_default_and_resumes_within_a_visit_with_batch_norm(options, precision):
    fit(15, options, precision).save_checkpoint("run.ckpt", weights_only=False)
    resumed = fit(30, options, precision, "run.ckpt").lightning_module
    assert_same_weights(resumed, fit(30, options, precision).lightning_module)
    assert all(param.isfinite().all() for param in resumed.parameters())


def test_the_method_is_the_optimizer_in_blocks_too():
    module = SSAGClassifier(network(), method="curved", lr=0.01)
    trainer(max_steps=24).fit(module, data(run_length=6, block_size=4))
    theirs = Project(partial(CurvedSSAG, lr=0.01))
    fitter = trainer(StratifiedOptimization(check_loss=False), max_steps=24)
    fitter.fit(theirs, data(run_length=6))
    assert fitter.optimizers[0].curvature is not None
    assert_same_weights(module, theirs)
