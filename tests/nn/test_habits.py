"""What people do to any torch model, done to every public layer. torch's own layers take the same tests."""

import copy
import pickle

import pytest
import torch
from helpers import randomise, relative_error
from torch import nn
from torch.nn.utils import parametrizations, prune
from torchvision.ops._utils import split_normalization_params

import filtra_cli.nn
from filtra_cli.errors import InputError
from filtra_cli.nn import (
    BandlimitedReLU,
    DiskMask,
    FieldBatchNorm2d,
    FieldBlur2d,
    FieldDropout,
    FieldGroupNorm,
    FieldInstanceNorm2d,
    FieldJoin,
    FieldLayerNorm2d,
    FieldPool2d,
    FieldReLU,
    FieldSequential,
    FieldType,
    FieldUpsample2d,
    GlobalPool2d,
    GroupPool,
    Lift,
    NormReLU,
    Residual,
    Restrict,
    SteerableConv2d,
    to_plain,
)
from filtra_cli.nn.freezing import freeze
from filtra_cli.nn.modes import ieee_switches, true_float32

# Every type has eight channels, so that one input serves all layers.
REGULAR = FieldType.regular("c4", 2)
IRREPS = FieldType.irrep("c4", 0, 1, 4)
MIXED = FieldType.regular("c4") + FieldType.vector("c4") + FieldType.trivial("c4", 2)
LAYERS = {
    "torch conv": lambda: nn.Conv2d(8, 8, 3),
    "torch batch norm": lambda: nn.BatchNorm2d(8),
    "torch group norm": lambda: nn.GroupNorm(2, 8),
    "conv": lambda: SteerableConv2d(MIXED, MIXED, 3, stride=2, padding=1),
    "grouped conv": lambda: SteerableConv2d(REGULAR, REGULAR, 3, padding=1, groups=2, padding_mode="reflect"),
    "spectral conv": lambda: SteerableConv2d(REGULAR, REGULAR, 3, engine="spectral"),
    "batch norm": lambda: FieldBatchNorm2d(MIXED),
    "batch norm of irreps": lambda: FieldBatchNorm2d(IRREPS),
    "group norm": lambda: FieldGroupNorm(REGULAR, 2),
    "group norm of irreps": lambda: FieldGroupNorm(IRREPS, 2),
    "instance norm of irreps": lambda: FieldInstanceNorm2d(IRREPS),
    "layer norm of irreps": lambda: FieldLayerNorm2d(IRREPS),
    "relu": lambda: FieldReLU(REGULAR),
    "norm relu": lambda: NormReLU(MIXED),
    "bandlimited relu": lambda: BandlimitedReLU(REGULAR, 1),
    "dropout": lambda: FieldDropout(MIXED),
    "mask": lambda: DiskMask(MIXED),
    "blur": lambda: FieldBlur2d(MIXED, 0.6, 2),
    "pool": lambda: FieldPool2d(REGULAR, 2),
    "global pool": lambda: GlobalPool2d(MIXED),
    "group pool": lambda: GroupPool(MIXED),
    "upsample": lambda: FieldUpsample2d(MIXED),
    "join": lambda: FieldJoin(MIXED),
    "restrict": lambda: Restrict(MIXED, "c2"),
    "lift": lambda: Lift(nn.Conv2d(8, 2, 2), FieldType.trivial("c4", 8), 2),
    "residual": lambda: Residual(SteerableConv2d(MIXED, MIXED, 1)),
    "sequence": lambda: FieldSequential(SteerableConv2d(MIXED, REGULAR, 3, bias=False), FieldBatchNorm2d(REGULAR)),
}


@pytest.fixture(params=LAYERS)
def build(request):
    return LAYERS[request.param]


@pytest.fixture
def x():
    return torch.randn(3, 8, 6, 7)


def run(layer, x):
    """The output, with the same dropout every time."""
    torch.manual_seed(1)
    return layer(x)


def test_every_public_layer_is_listed():
    public = [getattr(filtra_cli.nn, name) for name in filtra_cli.nn.__all__]
    layer_classes = {value for value in public if isinstance(value, type) and issubclass(value, nn.Module)}
    assert layer_classes <= {type(build()) for build in LAYERS.values()}


def test_a_batch_of_no_images_changes_nothing(build, x):
    layer = randomise(build())
    expected_shape = copy.deepcopy(layer)(x).shape[1:]
    before = {name: value.clone() for name, value in layer.state_dict().items() if value.is_floating_point()}
    y = layer(x[:0].requires_grad_())
    y.sum().backward()
    assert y.shape == (0, *expected_shape)
    torch.testing.assert_close({name: layer.state_dict()[name] for name in before}, before, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_built_on_meta_and_assigned_a_state_dict(build, x, dtype):
    layer = randomise(build()).to(dtype)
    with torch.device("meta"):
        empty = build()
    empty.load_state_dict(copy.deepcopy(layer.state_dict()), assign=True)
    assert torch.equal(run(empty, x.to(dtype)), run(layer, x.to(dtype)))


def test_built_on_meta_and_reset(build, x):
    with torch.device("meta"):
        layer = build()
    layer.to_empty(device="cpu")
    for value in layer.state_dict().values():
        if value.is_floating_point():
            value.fill_(torch.nan)
    for module in layer.modules():
        if hasattr(module, "reset_parameters"):
            module.reset_parameters()
    assert layer.eval()(x).isfinite().all()


def test_copies_give_the_same_output(build, x):
    layer = randomise(build())
    for clone in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(run(clone, x), run(layer, x))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_on_large_values(build, x, dtype):
    layer = randomise(build())
    half = copy.deepcopy(layer).to(dtype)
    x = (300 * x).to(dtype)
    for training in (True, False):
        y = run(half.train(training), x)
        assert y.dtype == dtype
        assert relative_error(y.float(), run(layer.train(training), x.float())) < 0.03


def test_every_parameter_gets_a_gradient(build, x):
    """`DistributedDataParallel` fails otherwise."""
    layer = build()
    layer(x.requires_grad_()).sum().backward()
    assert x.grad.isfinite().all()
    assert [name for name, parameter in layer.named_parameters() if parameter.grad is None] == []


def test_torchvision_lists_each_parameter_once(build):
    model = nn.Sequential(build())
    of_norms, others = split_normalization_params(model)
    assert sorted(map(id, of_norms + others)) == sorted(map(id, model.parameters()))


def test_timm_freezes_and_unfreezes(build, x):
    timm_utils = pytest.importorskip("timm.utils")
    model = nn.Sequential(randomise(build()))
    never_frozen = copy.deepcopy(model)
    timm_utils.freeze(model)
    before = copy.deepcopy(model.state_dict())
    model.train()(x)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    torch.testing.assert_close(model.eval()(x), never_frozen.eval()(x))
    timm_utils.unfreeze(model)
    torch.testing.assert_close(run(model.train(), x), run(never_frozen.train(), x))


def test_plain_and_frozen_copies_give_the_same_output(build, x):
    model = nn.Sequential(randomise(build())).eval()
    with torch.no_grad():
        torch.testing.assert_close(to_plain(model, x)(x), model(x))
        torch.testing.assert_close(freeze(model)(x), model(x))


def conv():
    return SteerableConv2d(REGULAR, REGULAR, 3, padding=1)


def with_one_relu_twice():
    relu = nn.ReLU()
    return nn.Sequential(conv(), relu, conv(), relu, FieldBatchNorm2d(REGULAR))


def with_one_conv_twice():
    shared = conv()
    return nn.Sequential(shared, FieldBatchNorm2d(REGULAR), shared)


def with_one_block_twice():
    block = nn.Sequential(FieldBatchNorm2d(REGULAR), conv())
    return nn.Sequential(conv(), block, FieldBatchNorm2d(REGULAR), nn.ReLU(), block)


def with_weight_norm():
    model = nn.Sequential(conv(), FieldBatchNorm2d(REGULAR))
    parametrizations.weight_norm(model[0].kernels[0])
    return model


@pytest.mark.parametrize("model", [with_one_relu_twice, with_one_conv_twice, with_one_block_twice, with_weight_norm])
@torch.no_grad()
def test_folding_norms_keeps_the_output(model, x):
    model = randomise(model()).eval()
    assert relative_error(to_plain(model, x)(x), model(x)) < 1e-5
    assert relative_error(freeze(model)(x), model(x)) < 1e-5


def test_a_sequence_checks_a_repeated_layer():
    pool = GroupPool(REGULAR)
    with pytest.raises(InputError, match="layer before it gives"):
        FieldSequential(pool, pool)


@pytest.mark.parametrize("engine", ["dense", "spectral"])
def test_a_pruned_kernel_trains(engine, x):
    layer = SteerableConv2d(REGULAR, REGULAR, 3, engine=engine)
    prune.l1_unstructured(layer.kernels[0], "weight", 0.5)
    optimizer = torch.optim.SGD(layer.parameters(), 0.1)
    losses = []
    for _ in range(3):
        optimizer.zero_grad()
        losses.append(layer(x).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[2] < losses[1] < losses[0]
    assert (layer.kernels[0].weight == 0).float().mean() == 0.5
    with torch.no_grad():
        layer.eval()(x)
        layer(x)
        layer.kernels[0].weight_orig.zero_()
        assert not layer(x).std((0, 2, 3)).any()  # only the bias is left, so no stale filter was used


def test_a_batch_norms_parameters_count_as_a_norms():
    norm = FieldBatchNorm2d(REGULAR)
    of_norms, _ = split_normalization_params(nn.Sequential(conv(), norm))
    assert list(map(id, of_norms)) == [id(norm.weight), id(norm.bias)]


def test_a_frozen_batch_norm_keeps_its_state_dict_and_uses_its_running_statistics(x):
    timm_utils = pytest.importorskip("timm.utils")
    model = nn.Sequential(randomise(FieldBatchNorm2d(MIXED))).eval()
    state = copy.deepcopy(model.state_dict())
    expected = model(x)
    timm_utils.freeze(model)
    model.load_state_dict(state)
    assert list(model.state_dict()) == list(state)
    assert torch.equal(model.train()(x), expected)


def test_a_synchronised_norm_takes_a_batch_of_no_images(x):
    norm = nn.SyncBatchNorm.convert_sync_batchnorm(FieldBatchNorm2d(MIXED))
    norm(x[:0])
    assert norm.running_mean.eq(0).all()
    assert norm.running_var.eq(1).all()


def test_a_norm_of_irreps_keeps_the_keys_of_earlier_releases():
    assert list(FieldGroupNorm(IRREPS).state_dict()) == ["weight", "bias"]


@pytest.mark.parametrize("matmul_precision", ["medium", "high", "highest"])
def test_the_older_tf32_flags_can_be_read_inside_true_float32(matmul_precision):
    def flags():
        backends = torch.backends
        return backends.cudnn.allow_tf32, backends.cuda.matmul.allow_tf32, torch.get_float32_matmul_precision()

    with ieee_switches():  # only to restore the switches afterwards
        torch.backends.cudnn.allow_tf32 = True
        torch.set_float32_matmul_precision(matmul_precision)
        before = flags()
        with true_float32():
            assert flags() == (False, False, "highest")
        assert flags() == before


def test_overlapping_calls_hold_float32_until_the_last_has_ended():
    """As when two threads predict, and the first to start is the first to end."""
    before = torch.backends.cudnn.conv.fp32_precision
    first = true_float32()
    first.__enter__()
    with true_float32():
        first.__exit__(None, None, None)
        assert torch.backends.cudnn.conv.fp32_precision == "ieee"
    assert torch.backends.cudnn.conv.fp32_precision == before
