import torch

from segnn_ocp.nn import SteerableLinear
from segnn_ocp.training.soap import SOAP, matrix_shapes


def test_it_solves_an_ill_conditioned_problem_that_adam_does_not():
    torch.manual_seed(0)
    mixing = torch.linalg.qr(torch.randn(14, 14)).Q * torch.logspace(0, -2, 14)
    x, attribute = torch.randn(200, 14) @ mixing.T, torch.randn(200, 4)
    target = SteerableLinear("8x0e+2x1o", "0e+1o", "5x0e+3x1o")(x, attribute).detach()
    losses = []
    for kind in (SOAP, torch.optim.Adam):
        torch.manual_seed(1)
        layer = SteerableLinear("8x0e+2x1o", "0e+1o", "5x0e+3x1o")
        assert matrix_shapes(layer)[layer.weight] == [(10, 5), (10, 3)]
        optimizer = kind(
            layer.parameters(), lr=0.02, **{"shapes": matrix_shapes(layer)} if kind is SOAP else {}
        )
        for step in range(150):
            optimizer.param_groups[0]["lr"] = 0.02 * (1 - step / 150)
            optimizer.zero_grad()
            (loss := (layer(x, attribute) - target).square().mean()).backward()
            optimizer.step()
        losses.append(loss.item())
    assert losses[0] < losses[1] / 3


def _steps_on_own_gradients(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    torch.manual_seed(rank)
    weight = torch.zeros(4, 3, requires_grad=True)
    optimizer = SOAP([weight])
    for _ in range(3):
        weight.grad = torch.randn(4, 3)
        optimizer.step()
    torch.save(weight, folder / f"{rank}.pt")


def test_ranks_that_compute_differently_keep_one_set_of_weights(tmp_path):
    torch.multiprocessing.start_processes(
        _steps_on_own_gradients, (tmp_path,), 2, start_method="fork"
    )
    first, second = (torch.load(f"{rank}.pt", weights_only=True) for rank in range(2))
    assert first.abs().min() > 0
    assert torch.equal(first, second)
