from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from filtra_cli import build_model
from filtra_cli.models.filters import filter_grid
from filtra_cli.nn import Element, FieldType, Group, SteerableConv2d
from filtra_cli.symmetry.planar import disk
from filtra_cli.symmetry.probes import smooth_images
from filtra_cli.symmetry.representations import Irrep
from filtra_cli.tools.figures import animation, block, construction, decomposition, field_types


def test_figure_1_ends_at_the_gradient_of_the_rotated_image():
    boat = construction.sailing_boat()
    _, moved, mixed = field_types.rotation_steps(field_types.gradient(boat), FieldType.vector("c4"))
    expected = field_types.gradient(boat.rot90(1, (2, 3)))
    torch.testing.assert_close(mixed, expected)
    assert (moved - expected).abs().max() > 0.1


@pytest.mark.parametrize("name", ["c1", "d1", "c5", "c6", "d5", "d6"])
def test_the_matrices_of_figure_2_multiply_out(name):
    group = Group.parse(name)
    for element in group.elements:
        regular, basis, irreps = decomposition.decompose(group, element)
        np.testing.assert_allclose(basis @ irreps @ basis.T, regular, atol=1e-12)


def test_figure_2_has_the_papers_order():
    v = decomposition.decompose(Group(6), Element(0, 1)).basis
    regular, w, _ = decomposition.decompose(Group(6, True), Element(0, 1))
    np.testing.assert_allclose(w * 2**0.5, np.block([[v, v], [v, -v]]), atol=1e-12)
    assert np.array_equal(regular, np.kron(np.eye(2), np.roll(np.eye(6), 1, 0)))


def test_a_block_is_what_the_layer_applies_between_two_fields():
    mixed = FieldType.trivial("d4", 2) + FieldType.regular("d4", 3)
    layer = SteerableConv2d(mixed, FieldType.regular("d4", 2), 3, bias=False)
    filters = block.kernel_block(layer, in_field=3, out_field=1)
    assert filters.shape == (8, 8, 3, 3)

    # The paper's component 5 is the flip with one quarter turn. It is stored fourth.
    x = torch.zeros(1, mixed.channels, 3, 3)
    x[0, 2 + 3 * 3 + 1, 0, 2] = 1
    response = layer(x).detach().view(4, 2, 2)[:, :, 1]  # (rotation, flip) of output field 1
    np.testing.assert_allclose(filters[:, 5, 0, 2], response.T.flatten(), atol=1e-6)


def test_each_row_of_a_regular_block_is_the_one_above_rotated_and_shifted():
    filters = block.kernel_block(block.example_layer(Group(4)), 0, 0)
    np.testing.assert_allclose(filters[1], np.roll(np.rot90(filters[0], 1, (1, 2)), 1, 0), atol=1e-6)


def test_the_command_draws_each_figure_and_block(filtra):
    network = ["--preset", "quickstart", "--set", "model.width=0.3", "--block"]
    requests = [["--figure", 1], ["--figure", 2], ["--figure", 3, "--group", "c2"], ["--block"], network]
    requests.append([*network, "--layer", 1, "--out-field", 1])
    for number, flags in enumerate(requests):
        filtra("visualize-filters", *flags, "--out", f"{number}.png")
    assert len({path.read_bytes() for path in Path().glob("*.png")}) == len(requests)


def test_figure_3_shows_the_boxed_kernels():
    tiles = construction.kernel_tiles(construction.sailing_boat(), Irrep(Group(8, True), 1, 1))
    rotated, flipped = tiles[0]
    theta = np.arange(8)[:, None, None] * np.pi / 4
    assert np.array_equal(rotated[2], np.rot90(rotated[0]))
    assert np.array_equal(flipped[0], rotated[0][:, ::-1])
    assert not np.allclose(rotated[0], flipped[0], atol=0.5)
    for row, wave in zip(tiles[1:], (np.cos(theta), np.sin(theta)), strict=True):
        np.testing.assert_allclose(row, [rotated * wave, -flipped * wave], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "start", "flags"),
    [
        ("f.png", b"\x89PNG", []),
        ("f.SVG", b"<?xml", ["--group", "C5", "--irrep", 2]),
        ("f.pdf", b"%PDF", ["--group", "d1"]),
    ],
)
def test_figure_3_in_each_format(filtra, images, name, start, flags):
    filtra("visualize-filters", "--out", name, "--patch", images / "blue/0.png", *flags)
    assert Path(name).read_bytes().startswith(start)


def test_a_filter_grid_has_a_row_for_each_field_and_a_column_for_each_element():
    network = build_model("fmnist-d8-cls")
    grid = filter_grid(network.backbone.conv1, network.in_type.group)
    assert grid.shape == (8, 16, 5, 5)
    np.testing.assert_allclose(grid[:, 2], np.rot90(grid[:, 0], 1, (1, 2)), atol=1e-6)
    np.testing.assert_allclose(grid[:, 8], grid[:, 0, :, ::-1], atol=1e-6)


def test_learned_filters_of_any_layer(filtra, direction_run):
    for number, layer in enumerate(["2", "conv1", "head.output"]):
        filtra("visualize-filters", direction_run, "--layer", layer, "--out", f"{number}.png")
    filtra("visualize-filters", "--preset", "mnist-c8-cls-conv", "--out", "plain.png")
    assert len({path.read_bytes() for path in Path().glob("*.png")}) == 4


def test_maps_rotated_back_stand_still_only_for_an_equivariant_network():
    def movement(conv):
        network = build_model("quickstart", {"model.conv": conv, "model.width": 0.3}).eval()
        maps = animation.maps_rotated_back(network, "1", smooth_images(1, 1, (28, 28)).float())[2] * disk(128, 128)
        return ((maps - maps[0]).flatten(1).norm(dim=1) / maps[0].norm()).max().item()

    assert movement("filtra") < 0.15
    assert movement("vanilla") > 0.3


def test_the_animation(filtra, class_run, images):
    filtra("visualize-filters", class_run, "--animate", images / "blue/0.png", "--out", "a.gif")
    with Image.open("a.gif") as gif:
        assert gif.n_frames == len(animation.ANGLES)


def test_by_angle_and_confusion(filtra, class_run, direction_run):
    result = filtra("eval", class_run, "--by-angle", "--angles", 4, "--confusion", "--plots", "p", "--json").json
    assert result["by_angle"] == [{"angle_deg": angle, "accuracy": result["accuracy"]} for angle in (0, 90, 180, 270)]
    assert torch.tensor(result["confusion"]).sum(1).tolist() == [4, 4, 4]
    assert sorted(path.name for path in Path("p").iterdir()) == [".filtra", "by-angle.png", "confusion.png"]
    assert "green [bold]" in filtra("eval", class_run, "--confusion", "--plots", "p").out
    assert "345°" in filtra("eval", direction_run, "--by-angle", "--plots", "p").out


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--out", "f.txt"], ".png or .svg or .pdf"),
        (["--out", "f.png", "--irrep", "1,9"], "no irrep"),
        (["--out", "f.png", "--patch", "missing.png"], "missing.png"),
        (["--out", "f.png", "--layer", 2], "does not apply"),
        (["--out", "f.png", "--figure", 4], "--figure"),
        (["--out", "f.png", "--figure", 1, "--group", "c8"], "--group does not apply to Figure 1"),
        (["--out", "f.png", "--figure", 2, "--preset", "quickstart"], "does not apply to Figure 2"),
        (["--out", "f.png", "--block", "--preset", "quickstart", "--in-field", 99], "input fields 0 to"),
        (["--out", "f.png", "--block", "--preset", "mnist-c8-cls-conv"], "plain convolution"),
        (["--out", "f.png", "--preset", "quickstart", "--layer", "conv99"], "no layer 'conv99'"),
    ],
)
def test_bad_requests(filtra, flags, words):
    assert words in filtra("visualize-filters", *flags, status=2).err
    assert not list(Path().iterdir())
