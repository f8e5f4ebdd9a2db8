"""The paper's training loop, for the experiments beside this file."""

import torch


def trained(factory, spec, *, epochs, batch_size, seed=0):
    """Adam at 1e-3 on the MSE. The last weights are kept, as in the paper."""
    torch.manual_seed(seed)
    network, (inputs, targets) = factory(spec), spec.training_data()
    optimiser = torch.optim.Adam(network.parameters(), lr=1e-3, fused=True)
    for _ in range(epochs):
        for rows in torch.randperm(len(inputs)).split(batch_size):
            optimiser.zero_grad()
            torch.nn.functional.mse_loss(network(inputs[rows]), targets[rows]).backward()
            optimiser.step()
    return network.eval().requires_grad_(False)


def mse(model, inputs, targets):
    return float((model(inputs).double() - targets).square().mean())
