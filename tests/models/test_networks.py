import pytest
import torch
from helpers import randomise, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from torch._subclasses import FakeTensorMode

from filtra_cli import build_model
from filtra_cli.errors import InputError
from filtra_cli.models.network import convolutions, count_weights
from filtra_cli.symmetry.probes import rough_images

NETWORKS = {
    "fmnist-c8-cls": {"model.width": 0.1},
    "fmnist-d8-cls-r2conv": {"model.width": 0.1},
    "mnist-d8-reg": {"model.width": 0.1, "model.engine": "spectral"},
    "mnist-c8-reg-r2conv": {"model.width": 0.1},
    "fmnist-d8-cls-fast": {"model.width": 0.2, "model.widen_to": 96},
    "cifar10-d8-cls": {"model.width": 1, "model.depth": 10},
    "cifar10-c8-cls-r2conv": {"model.width": 1, "model.depth": 16, "model.engine": "spectral"},
    "images": {"model.width": 0.3, "data.size": 100, "model.pool_after": [1, 3]},
}


def symmetry_error(network, x):
    """By the transformations that the interface states, with no help from the package."""
    y, direction = network(x), network.config.task == "direction"
    rotated = torch.stack([-y[:, 1], y[:, 0]], 1) if direction else y
    errors = [relative_error(network(torch.rot90(x, 1, (2, 3))), rotated)]
    if network.config.model.group.startswith("d"):
        errors.append(relative_error(network(x.flip(3)), y * y.new_tensor([-1, 1]) if direction else y))
    return max(errors)


@pytest.mark.parametrize("preset", NETWORKS)
@settings(max_examples=4)
@given(st.integers(20, 45), st.integers(20, 45))
def test_whole_networks_are_exact_at_every_size(preset, height, width):
    torch.manual_seed(0)
    network = randomise(build_model(preset, NETWORKS[preset])).eval()
    x = rough_images(2, network.spec.channels, (height, width))
    with torch.no_grad():
        assert symmetry_error(network, x.float()) < 1e-4
        assert symmetry_error(network.double(), x) < 1e-10


def test_a_vanilla_network_is_not():
    network = build_model("fmnist-c8-reg-conv", {"model.width": 0.1})
    assert symmetry_error(network, rough_images(2, 1, (28, 28)).float()) > 0.1


@pytest.mark.parametrize("group", ["d1", "d2", "d3", "d6", "d7", "d12"])
def test_directions_flip_under_any_dihedral_group(group):
    network = build_model("mnist-d8-reg", {"model.width": 0.1, "model.group": group}).double()
    x = rough_images(2, 1, (28, 28))
    assert relative_error(network(x.flip(3)), network(x) * torch.tensor([-1, 1])) < 1e-10


@pytest.mark.parametrize("suffix", ["", "-r2conv", "-conv"])
def test_the_three_rows_have_the_papers_shapes(suffix):
    with torch.device("meta"):
        network = build_model(f"mnist-d8-cls{suffix}")
    shapes = []
    for layer in convolutions(network).values():
        layer.register_forward_hook(lambda _, __, y: shapes.append(tuple(y.shape[1:3])))
    assert network(torch.empty(1, 1, 28, 28, device="meta")).shape == (1, 10)
    assert shapes == [(128, 26), (192, 26), (256, 12), (384, 12), (512, 5), (768, 3)]


@pytest.mark.parametrize(("conv", "invariants"), [("filtra", 2 * 96 // 16), ("vanilla", 96)])
@pytest.mark.parametrize("batch_norm", [True, False])
def test_widening_gives_the_linear_layers_more_invariants(conv, invariants, batch_norm):
    settings = {"model.width": 0.1, "model.widen_to": 96, "model.conv": conv, "model.batch_norm": batch_norm}
    network = build_model("fmnist-d8-cls-fast", settings)
    assert network.head.hidden.in_features == invariants
    assert (network.head.widen.bias is None) == hasattr(network.head, "widen_norm") == batch_norm
    network(torch.rand(4, 1, 28, 28)).square().sum().backward()
    assert all(weight.grad.abs().sum() > 0 for weight in network.head.parameters())


def test_a_direction_network_ignores_the_corners():
    network, x = build_model("mnist-c8-reg", {"model.width": 0.1}), torch.rand(1, 1, 28, 28)
    changed = x.clone()
    changed[..., :3, :3] = 1
    assert torch.equal(network(x), network(changed))


@pytest.mark.parametrize("engine", ["auto", "dense", "spectral"])
@pytest.mark.parametrize("preset", ["mnist-d8-reg", "cifar10-d8-cls", "images"])
def test_no_tensor_is_left_on_the_host(preset, engine):
    """Fake tensors refuse to mix devices, as real ones on a GPU do."""
    network = build_model(preset, NETWORKS[preset] | {"model.engine": engine}).to("meta")
    shape = 4, network.spec.channels, 48, 48
    with FakeTensorMode(allow_non_fake_inputs=True):
        outputs = network(torch.rand(shape, device="meta"))
        gradients = torch.autograd.grad(outputs.sum(), list(network.parameters()))
        assert network.eval()(torch.rand(shape, device="meta")).device.type == "meta"
        with pytest.raises(RuntimeError, match="device"):
            network(torch.rand(shape))
    assert all(gradient.device.type == "meta" for gradient in gradients)


def test_a_small_image_is_refused_by_name():
    with pytest.raises(InputError, match="too small"):
        build_model("images", {"data.size": 3, "model.least_side": None})
    with pytest.raises(InputError, match="too small"):
        build_model("mnist-c8-cls", {"model.width": 0.1})(torch.rand(1, 1, 8, 8))


@pytest.mark.parametrize(("size", "pools"), [(128, "1234"), (64, "1234"), (32, "234"), (12, "34"), (3, "")])
def test_small_images_do_without_the_first_pools(size, pools):
    network = build_model("images", {"data.size": size, "model.width": 0.2})
    assert "".join(name[4:] for name, _ in network.backbone.named_children() if name.startswith("pool")) == pools


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit.trace")
@pytest.mark.parametrize(("preset", "per_pixel"), [("images", False), ("cifar10-d8-cls", False), ("segment", True)])
def test_every_backbone_can_be_traced(preset, per_pixel):
    settings = {"model.width": 1, "model.depth": 10} if preset.startswith("cifar") else {"model.width": 0.2}
    network = randomise(build_model(preset, settings)).eval()
    example, other = torch.rand(2, 1, network.spec.channels, 32, 32)
    traced = torch.jit.trace(network, example, check_trace=False)
    assert relative_error(traced(other), network(other)) < 1e-5
    assert network.per_pixel == per_pixel
    assert hasattr(network, "stride") == per_pixel


@pytest.mark.parametrize(("depth", "side"), [(18, 32), (34, 64), (50, 64)])
def test_resnets_are_exact_at_even_and_odd_sides(depth, side):
    settings = {"model.backbone": "resnet", "model.depth": depth, "model.width": 1 / 16, "data.size": side}
    network = randomise(build_model("images", settings)).double().eval()
    x = rough_images(2, 3, (side - 3, side + 2))
    with torch.no_grad():
        assert relative_error(*network(x)) > 1e-4
        assert symmetry_error(network, x) < 1e-10


@pytest.mark.parametrize(("depth", "weights"), [(18, 11_176_512), (34, 21_284_672), (50, 23_508_032)])
def test_a_vanilla_resnet_has_the_weights_of_torchvisions_without_its_last_layer(depth, weights):
    settings = {"model.backbone": "resnet", "model.depth": depth, "model.conv": "vanilla"}
    with torch.device("meta"):
        assert count_weights(build_model("images", settings).backbone) == weights


def test_a_resnet_of_another_depth_is_refused():
    with pytest.raises(InputError, match="18, 34 or 50"):
        build_model("images", {"model.backbone": "resnet", "model.depth": 20})
