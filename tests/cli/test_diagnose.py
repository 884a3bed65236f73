import json
import shlex
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import Timer
from PIL import Image

from lightning_ssag import CurvedSSAG, MNISTDataModule
from lightning_ssag._common.batches import parts_of
from lightning_ssag.jobs.job import Job
from lightning_ssag.optim.table import memory

FORGETS = ["--model.weight_decay=0.5", "--trainer.max_epochs=9"]  # the made-up digits are too easy to fight


@pytest.fixture
def job(small):
    linear = ["--model.network.hidden=[]", "--model.lr=0.05", "--model.gradient_clip_val=null"]
    return [*small, *linear, "--data.batch_size=5", "--trainer.max_steps=60"]


def saved(folder="runs/diagnose"):
    return json.loads(Path(folder, "diagnosis.json").read_text())


def test_with_free_mixing_it_measures_the_true_share_and_advises_the_usual_optimizer(cli, job, digits):
    result = cli("diagnose", *job)
    found = saved()
    assert "use your usual optimizer" in result.out and not found["use_table"] and not found["settings"]

    inputs, labels = MNISTDataModule(digits, val_size=20).splits.train[:]
    errors = Job.from_arguments(job).build_model()(inputs).softmax(1) - torch.nn.functional.one_hot(labels)
    with_bias = torch.nn.functional.pad(inputs.flatten(1), (0, 1), value=1)
    gradients = (errors[:, :, None] * with_bias[:, None]).flatten(1).detach()
    within = sum(gradients[labels == label].var(0, correction=0).sum() for label in range(10)) / 10
    share = 1 - float(within / gradients.var(0, correction=0).sum())
    assert found["probes"][0]["between_share"] == pytest.approx(share, rel=1e-3) and f"{share:.0%} of" in result.out
    assert found["probes"][-1]["update"] == 60
    assert found["table_bytes"] == 11 * 10_250 * 4 and "451.0 kB" in result.out
    assert Image.open("runs/diagnose/diagnosis.png").width > 500
    assert [path.name for path in Path("runs").iterdir()] == ["diagnose"]
    assert "--model.method=sgd" in result.out and cli(*shlex.split(result.out.splitlines()[-1])[3:]).status == 0


@pytest.mark.parametrize("constraint", [["--cannot_mix"], ["--data.run_length=5"]])
def test_where_batches_cannot_mix_it_ends_with_a_command_whose_monitor_agrees(cli, job, constraint, caplog):
    start = ["--model.method=sgd", "--model.momentum=0.5", "--trainer.max_steps=200"]
    result = cli("diagnose", *job, *start, *FORGETS, *constraint, "--output=mes résultats")
    found = saved("mes résultats")
    assert found["use_table"] and not found["can_mix"] and "shuffle buffer" in " ".join(result.out.split())
    assert found["settings"]["model.method"] == "curved" and 0.002 in [trial["lr"] for trial in found["trials"]]
    best = min((trial for trial in found["trials"] if trial["loss"] is not None), key=lambda trial: trial["loss"])
    assert found["settings"]["model.lr"] == pytest.approx(best["lr"], rel=0.05)
    assert found["settings"].keys() >= {"model.method", "model.lr", "data.order", "data.groups"}  # as released
    assert found["run_length"] == 5 and ("visits of 5 updates" in result.out) == (constraint == ["--cannot_mix"])
    monitor = "--trainer.callbacks+=lightning_ssag.GradientVarianceMonitor"
    fitted = cli(*shlex.split(result.out.splitlines()[-1])[3:], monitor)
    assert float(fitted.row("test/accuracy").rstrip("%")) > 90 and found["advice"] in caplog.text


def test_where_batches_cannot_mix_groups_are_the_sources_and_batch_norm_gets_their_rows(cli, job):
    normed = "--model.network=tests.cli.parts.Normed"
    result = cli("diagnose", *job, normed, "--cannot_mix", "--data.groups=2", "--trainer.max_steps=8")
    assert result.status == 0 and "BatchNorm (network.1) gets a row of statistics for each group" in result.out
    assert "between the 2 groups" in result.out and "classes" not in result.out
    assert saved()["noise"]["one_class"] == saved()["noise"]["table"]  # the job's order is cyclic
    assert saved()["num_classes"] == 2 and saved()["table_bytes"] == 3 * (10_250 + 2048) * 4


def test_a_factored_table_has_the_size_that_a_fit_states(cli, job, caplog):
    flags = [*job, "--model.table_rank=2", "--trainer.max_steps=3"]
    result = cli("diagnose", *flags)
    row = 2 * (10 + 1024) + 10  # the weight's two factors, and the bias
    assert saved()["table_bytes"] == 4 * (10 * row + 10_250 + 10_240)  # with the sum, and the weight's row in use
    assert "takes 165.1 kB" in result.out
    with caplog.at_level("INFO", "lightning_ssag"):
        cli("fit", *flags)
    assert "The gradient table takes 165.1 kB" in caplog.text


def bytes_in(state):
    tensors = parts_of(state, lambda part: isinstance(part, torch.Tensor))
    return sum({tensor.data_ptr(): tensor.nbytes for tensor in tensors}.values())


@pytest.mark.parametrize("rank", [None, 2])
def test_in_long_visits_it_sizes_what_the_curved_rule_keeps(cli, job, rank, monkeypatch):
    flags = [*job, "--data.groups=3", "--data.run_length=32", f"--model.table_rank={json.dumps(rank)}"]
    assert "for their curvature" in cli("diagnose", *flags).out
    layer = torch.nn.Linear(1024, 10)
    optimizer = CurvedSSAG(layer.parameters(), num_strata=3, table_rank=rank)
    for stratum in torch.arange(7).repeat_interleave(40) % 3:
        optimizer.zero_grad()
        layer(torch.randn(4, 1024)).square().mean().backward()
        optimizer.step(stratum=stratum)
    terms = optimizer.curvature.layers[0]._absent[1]
    scratch = [*optimizer.curvature._noise.values(), terms.u, terms.v, terms.d, terms.e]
    assert saved()["table_bytes"] == pytest.approx(bytes_in([optimizer.state_dict(), scratch]), rel=0.1)

    monkeypatch.setattr("lightning_ssag.jobs.diagnose.memory.free_bytes", lambda device: 400_000)
    assert "The rows fit, but" in cli("diagnose", *flags).out


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--model.method=saga", "--data.order=adaptive", "--data.groups=5"], "--data.order=proportional"),
        (["--model.criterion=squared_error", "--model.lr=0.5"], "--model.lr=0.0"),
        (["--cannot_mix", "--data.groups=2", "--model.lr=0.002", "--trainer.max_steps=200"], "--data.run_length="),
    ],
)
def test_the_command_without_the_table_is_the_run_that_was_judged(cli, job, flags, expected):
    line = cli("diagnose", *job, *flags).out.splitlines()[-1]
    assert not saved()["use_table"] and expected in line
    assert cli(*shlex.split(line)[3:]).status == 0


class WithoutRunLength(MNISTDataModule):
    def __init__(self, root: str, sampling: str | None = None, order: str = "cyclic", groups: int | None = None):
        super().__init__(root, val_size=20, batch_size=20, sampling=sampling, order=order, groups=groups)


def test_a_data_module_without_run_length_still_gets_its_settings(cli, digits):
    model = ["--model=lightning_ssag.SSAGClassifier", "--model.network=lightning_ssag.MLP", "--model.network.hidden=[]"]
    data = [f"--data={__name__}.WithoutRunLength", f"--data.root={digits}"]
    assert cli("diagnose", *model, *data, "--model.lr=0.05", "--trainer.max_steps=50").status == 0
    assert saved()["settings"]["model.method"] == "damped"


def test_a_warm_up_that_runs_out_of_time_gives_the_usual_step_and_says_so(cli, job, monkeypatch):
    def stop_after_two_rounds(self, trainer, *_):
        trainer.should_stop = trainer.global_step >= 80

    monkeypatch.setattr(Timer, "on_train_batch_end", stop_after_two_rounds)
    result = cli("diagnose", *job, "--data.run_length=4", "--data.block_size=1", "--trainer.max_steps=160", *FORGETS)
    assert saved()["use_table"] and not saved()["trials"] and saved()["settings"]["model.lr"] == 0.002
    assert "only a first guess" in " ".join(result.out.split()) and "time ran out" in saved()["obstacles"][0]


def test_a_step_size_that_diverges_is_lowered_and_said(cli, job):
    flags = [*job, "--model.criterion=squared_error", "--trainer.max_steps=50"]
    assert "SGD diverged at lr=0.5" in cli("diagnose", *flags, "--model.lr=0.5").out
    result = cli("diagnose", *flags, "--model.lr=1e6")
    assert result.status == 1 and "error: The warm-up diverged" in result.err


def test_a_trial_whose_loss_raises_counts_as_diverged(cli, job):
    touchy = ["--model.class_path=tests.cli.parts.Touchy", "--model.l1=1e-6"]
    assert cli("diagnose", *job, *touchy, "--data.run_length=4", "--trainer.max_steps=80", *FORGETS).status == 0
    assert saved()["settings"]["model.method"] == "damped"  # `curved` takes no proximal step
    losses = {trial["lr"]: trial["loss"] for trial in saved()["trials"]}
    assert losses[0.1] is None and saved()["settings"]["model.lr"] <= 0.05


def test_an_offloaded_table_leaves_its_sum_with_the_weights_and_one_too_large_is_told_of_a_rank(cli, job, monkeypatch):
    cli("diagnose", *job, "--trainer.max_steps=3", "--model.table_device=meta", "--output=offloaded")
    assert saved("offloaded")["table_bytes"] == 10 * 10_250 * 4
    monkeypatch.setattr(memory, "free_bytes", lambda device: 400_000)
    assert "table_rank=" in cli("diagnose", *job, "--trainer.max_steps=3").out


@pytest.mark.parametrize("data", ["Points", "Stream"])
def test_it_takes_any_module_and_any_loader(cli, data):
    job = ["--model=tests.cli.parts.Regression", f"--data=tests.cli.parts.{data}", "--trainer.max_epochs=1"]
    result = cli("diagnose", *job, "--model.lr=0.02", "--cannot_mix", "--trainer.max_epochs=3")
    assert result.out.splitlines()[-1].startswith("    StratifiedOptimization(")
    assert (saved()["batch_size"], saved()["num_classes"]) == (8, 2)


@pytest.mark.parametrize("flags", [[], ["--cannot_mix"]])
def test_it_takes_a_module_with_the_callback_and_its_own_data_module(cli, flags):
    job = ["--model=tests.cli.parts.Regression", "--data=tests.cli.parts.Points", "--trainer.max_epochs=3"]
    table = ["--trainer.callbacks+=lightning_ssag.StratifiedOptimization", "--trainer.callbacks.table_dtype=bfloat16"]
    result = cli("diagnose", *job, "--model.lr=0.001", *table, *flags)
    assert result.status == 0 and "the table" in " ".join(result.out.split()) and "Add this" not in result.out
    assert (saved()["num_classes"], saved()["can_mix"]) == (2, not flags)
    assert saved()["noise"]["one_class"] == saved()["noise"]["table"]  # the callback takes the classes in turn
