import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression

from benchmarks.suite import convex, data, report, running, sources
from benchmarks.suite.__main__ import main
from benchmarks.suite.problems import PEERS, PROBLEMS
from lightning_ssag.cli.job import Job
from tests.fakes import write_mnist


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return write_mnist(tmp_path_factory.mktemp("suite"), train=1200)


@pytest.fixture
def made_up_letters(tmp_path, monkeypatch):
    cells = np.random.default_rng(0).integers(16, size=(520, 16))
    lines = [",".join([*map(str, row), chr(ord("A") + index % 26)]) for index, row in enumerate(cells)]
    (tmp_path / "letter.dat").write_text("\n".join(lines))
    monkeypatch.setattr(data, "letters_file", lambda: tmp_path / "letter.dat")


def test_the_quick_mode_runs_every_kind_of_problem(root, made_up_letters, tmp_path, capsys):
    repeats = {"mixed", "shuffled_runs", "sources_one_head", "whole_classes", "letters_mixed"}  # of another's parts
    names = [name for name in PROBLEMS if name not in repeats]
    main(["--quick", "--root", str(root), "--folder", str(tmp_path), *names])
    printed = capsys.readouterr().out
    summaries = {name: running.load_summary(tmp_path / "quick" / name) for name in names}
    for name, summary in summaries.items():
        assert f"## {PROBLEMS[name].title}\n" in printed
        assert [np.isfinite(report.figures(PROBLEMS[name], row)).tolist() for row in summary.values()] == [[True]] * 2
    assert (tmp_path / "quick" / "results.png").read_bytes().startswith(b"\x89PNG")


def test_an_unknown_problem_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["run"])
    assert "Choose among: runs" in capsys.readouterr().err


def test_every_target_is_held_against_all_peers():
    for problem in PROBLEMS.values():
        assert problem.target is None or {"damped", *PEERS} <= problem.steps.keys()


def test_the_optimum_is_that_of_scikit_learn(root):
    samples = convex.Features(str(root), random_features=20).splits.train
    inputs, labels = samples.tensors[0].double(), samples.tensors[1]
    theirs = LogisticRegression(C=1 / (0.01 * len(labels)), fit_intercept=False, tol=1e-12, solver="newton-cg")
    weight = torch.from_numpy(theirs.fit(inputs.numpy(), labels.numpy()).coef_)
    expected = float(convex.objective(weight, inputs, labels, 0.01))
    assert convex.optimum(samples, 0.01) == pytest.approx(expected, abs=1e-12)


def test_sources_come_in_whole_rounds_across_epochs(root):
    module = sources.Sources(str(root), batch_size=4, run_length=2, samples_per_epoch=4 * 30, objective="balanced")
    loader = module.train_dataloader()
    seen = np.array([batch[2].unique().item() for _ in range(5) for batch in loader])
    assert (seen[::2] == seen[1::2]).all()
    rounds = seen[::2].reshape(3, 25)
    assert [np.bincount(visits).tolist() for visits in rounds] == [[16, 6, 2, 1]] * 3
    assert (rounds[0] != rounds[1]).any()


def row(*values, diverged=0):
    return {"val": list(values), "test": list(values), "diverged": diverged}


def test_verdicts_hold_ours_against_the_best_peer():
    summary = {
        "damped": row(0.95, 0.97),
        "damped_rms": row(0.97, diverged=1),
        "ssag": row(0.99),
        "sgd": row(0.90),
        "momentum": row(),
        "adam+reweighted": row(0.91, 0.93),
    }
    assert report.verdicts(PROBLEMS["runs"], summary) == [
        "damped against adam+reweighted: +4.00 points, target 3 met",
        "damped_rms against adam+reweighted: +5.00 points, target 3 missed",
    ]
    gaps = {"damped": row(1e-5), "sgd": row(1.5e-5), "adam": row(1e-3)}
    assert report.verdicts(PROBLEMS["probe"], gaps) == ["damped against sgd: 1.5×, target 2 missed"]


def test_the_recommended_config_trains_as_the_suite_does():
    recommended = Job.from_arguments(["--config", "recommended.yaml"])
    problem = PROBLEMS["runs"]
    measured = running.job_of(problem, "data")
    for key in ("model.network", "model.lr_decay", "data.batch_size", "data.order", "data.run_length"):
        assert recommended.get(key) == measured.get(key)
    assert recommended.get("model.lr") == problem.steps[recommended.get("model.method")]
    assert recommended.get("trainer.max_steps") == problem.updates
