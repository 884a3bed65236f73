"""The slow twin: every sample's gradient by plain autograd, and the definitions applied to them."""

import torch


def sample_gradients(network, loss_fn, inputs, labels):
    parameters = [p for p in network.parameters() if p.requires_grad]
    rows = []
    for i in range(len(inputs)):
        network.zero_grad()
        loss_fn(network(inputs[i : i + 1].clone()), labels[i : i + 1]).backward()
        parts = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in parameters]
        rows.append(torch.cat([(torch.view_as_real(g) if g.is_complex() else g).flatten().double() for g in parts]))
    network.zero_grad()
    return torch.stack(rows)


def split_of(gradients, labels, weights=None):
    """(between, within) of a matrix with one gradient in each row."""
    classes = [gradients[labels.flatten() == label] for label in labels.unique()]
    weights = weights or [len(rows) / len(gradients) for rows in classes]
    mean = sum(w * rows.mean(0) for w, rows in zip(weights, classes, strict=True))
    between = sum(w * (rows.mean(0) - mean).square().sum() for w, rows in zip(weights, classes, strict=True))
    within = sum(w * (rows - rows.mean(0)).square().sum(1).mean() for w, rows in zip(weights, classes, strict=True))
    return float(between), float(within)
