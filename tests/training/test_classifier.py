import pytest
import torch
from sklearn.metrics import accuracy_score, balanced_accuracy_score, confusion_matrix, log_loss, recall_score
from torch.utils.data import DataLoader, StackDataset

from lightning_ssag import MLP, SmallCNN, SSAGClassifier, StratifiedClassDataModule
from tests.training.project import blobs, network, trainer


@pytest.mark.parametrize("as_dict", [False, True])
def test_metrics_and_predictions_are_scikit_learns(as_dict):
    (inputs, targets), module, run = blobs((30, 11, 5)).tensors, SSAGClassifier(network()), trainer(max_steps=8)
    dataset = StackDataset(features=inputs, label=targets) if as_dict else StackDataset(inputs, targets)
    data = StratifiedClassDataModule(dataset, test=dataset, batch_size=7)
    run.fit(module, datamodule=data)
    (metrics,) = run.test(module, datamodule=data, verbose=False)
    chances = module(inputs).detach().double().softmax(dim=1)
    guesses = chances.argmax(dim=1)
    assert metrics == pytest.approx(
        {
            "test/loss": log_loss(targets, chances),
            "test/accuracy": accuracy_score(targets, guesses),
            "test/balanced_accuracy": balanced_accuracy_score(targets, guesses),
            **{
                f"test/class_accuracy/{c}": value
                for c, value in enumerate(recall_score(targets, guesses, average=None))
            },
        }
    )
    assert module.confusion.tolist() == confusion_matrix(targets, guesses).tolist()
    assert torch.equal(torch.cat(run.predict(module, datamodule=data)), guesses)


def test_a_class_that_is_absent_does_not_count_in_the_balanced_accuracy():
    module = SSAGClassifier(torch.nn.Identity())
    loaders = [DataLoader(StackDataset(torch.eye(3)[[0, 1, 2]], labels)) for labels in ([0, 0, 2], [0, 1, 2])]
    run = trainer()
    run.validate(module, loaders, verbose=False)
    assert [run.callback_metrics[f"val/balanced_accuracy/dataloader_idx_{index}"] for index in (0, 1)] == [0.75, 1.0]


def test_squared_error_is_half_the_distance_from_the_one_hot_target_in_any_form():
    module, outputs = SSAGClassifier(torch.nn.Identity(), criterion="squared_error"), torch.tensor([[0.5, 0.5], [0, 1]])
    for targets in (torch.tensor([0, 0]), torch.zeros(2, 1), torch.tensor([[1.0, 0], [1, 0]])):
        assert module.loss((outputs, targets)) == pytest.approx((0.25 + 1) / 2)
    with pytest.raises(ValueError, match="inputs_and_targets"):
        module.loss({"a": outputs, "b": outputs})


def test_the_networks_shapes():
    assert sum(param.numel() for param in MLP().parameters()) == 1025 * 120 + 121 * 10
    deep = MLP(hidden=[9] * 4, activation="sigmoid", sigmoid_outputs=True)
    assert [type(layer).__name__ for layer in deep] == ["Flatten", *["Linear", "Sigmoid"] * 5]
    assert SmallCNN(channels=3, image_size=28, num_classes=4)(torch.zeros(2, 3, 28, 28)).shape == (2, 4)
    with pytest.raises(ValueError, match="relu, sigmoid"):
        MLP(activation="swish")
