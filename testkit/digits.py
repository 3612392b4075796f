"""A small network with our layers, trained on scikit-learn's digits."""

import torch
from sklearn.datasets import load_digits
from torch import nn

from torch_isvd.nn import LowRankProjection, constrain_rank


def train(steps: int, mode: str = "eager", backend: str = "inductor") -> tuple[float, int]:
    """Accuracy on 360 held-out digits, and the number of steps with a non-finite gradient."""
    torch.manual_seed(0)
    images, labels = (torch.tensor(array) for array in load_digits(return_X_y=True))
    images, (held, seen) = images.float() / 16, torch.randperm(len(labels)).tensor_split([360])
    model = nn.Sequential(
        constrain_rank(nn.Linear(64, 256), rank=16),
        nn.ReLU(),
        nn.Unflatten(1, (16, 16)),
        LowRankProjection(4),
        nn.Flatten(),
        nn.Linear(256, 10),
    )
    forward = torch.compile(model, fullgraph=True, backend=backend) if mode == "compiled" else model
    optimizer, bad = torch.optim.Adam(model.parameters(), lr=5e-3), 0
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    autocast = torch.autocast("cpu", torch.bfloat16, enabled=mode == "autocast")
    for _ in range(steps):
        batch = seen[torch.randint(len(seen), (32,))]
        with autocast:
            loss = nn.functional.cross_entropy(forward(images[batch]), labels[batch])
        optimizer.zero_grad()
        loss.backward()
        bad += not all(parameter.grad.isfinite().all() for parameter in model.parameters())
        optimizer.step()
        schedule.step()
    with torch.no_grad(), autocast:
        return float((model.eval()(images[held]).argmax(-1) == labels[held]).float().mean()), bad
