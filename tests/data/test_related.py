"""Related images stay in one split without being asked, and look-alikes do not count as related."""

from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
from helpers import dataset, fashion, on_map, save, write_dicom
from PIL import Image

from filtra_cli.data.datasets import load_dataset
from filtra_cli.data.datasets.testing import load_test
from filtra_cli.data.splitting.near_copies import grey_image, near_copies, thumbnail
from filtra_cli.errors import InputError
from filtra_cli.io.images import ImageData
from filtra_cli.runs.resolve import resolve
from filtra_cli.tasks.build import labels_of


def texture(seed):
    coarse = np.random.default_rng(seed).integers(0, 200, (8, 8), np.uint8)
    return np.array(Image.fromarray(coarse).resize((32, 32), Image.Resampling.BICUBIC))


def load(**overrides):
    return dataset("images", {"data.path": "data", **overrides})


def origin(key):
    """Every file here is named ORIGIN_..., and those of one origin are related."""
    return Path(key).name.partition("_")[0]


def assert_origins_are_the_groups(data):
    origins = {split: [origin(key) for key in keys] for split, keys in data.assignment.items()}
    for first, second in combinations(origins.values(), 2):
        assert not set(first) & set(second)
    for split, names in origins.items():
        groups = getattr(data, split).group_numbers()
        assert len(set(zip(names, groups, strict=True))) == len(set(names)) == len(set(groups)) > 0


def write_near_copies(count=20):
    for number in range(count):
        image = texture(number)
        stem = f"data/{number % 2}/{number}"
        save(f"{stem}_original.png", image)
        save(f"{stem}_resaved.jpg", np.rot90(image), quality=70)
        save(f"{stem}_darker.png", np.array(Image.fromarray(image // 2).resize((48, 48))))


def test_resaved_resized_and_darkened_copies_stay_together():
    write_near_copies()
    data = load()
    assert_origins_are_the_groups(data)
    assert "60 near copies" in " ".join(data.warnings)


def test_resuming_and_scoring_count_the_same_groups_and_keep_a_stored_split():
    write_near_copies()
    config = resolve("images", None, {"data.path": "data"})
    data = load()
    test = load_test(labels_of(config), data.spec, data.assignment, data.history)
    assert test.split.groups.tolist() == data.test.groups.tolist()
    resumed = load_dataset(config, labels_of(config), data.assignment, data.spec)
    assert resumed.val.groups.tolist() == data.val.groups.tolist()

    keys = sorted(key for keys in data.assignment.values() for key in keys)
    divides_copies = {"train": keys[0::3], "val": keys[1::3], "test": keys[2::3]}
    assert load_dataset(config, labels_of(config), divides_copies).assignment == divides_copies


def test_augmented_copies_are_known_by_their_exported_names():
    for number, copy in product(range(20), range(3)):
        save(f"data/{number % 2}/{number}_png.rf.{copy:032x}.jpg", texture([number, copy]))
    assert_origins_are_the_groups(load())


@pytest.mark.parametrize("copied", [2, 12])
def test_near_copies_across_the_users_own_splits_are_not_scored(copied):
    for number in range(12):
        save(f"data/train/{number % 2}/{number}_.png", texture(number))
        save(f"data/test/{number % 2}/{number}_.jpg", texture(number if number < copied else 100 + number))
    if copied == 12:
        with pytest.raises(InputError, match=r"Every test image.* 24 near copies"):
            load()
        return
    data = load()
    assert len(data.test) == 12
    assert {origin(key) for key in data.assignment["train"] + data.assignment["val"]} == set(map(str, range(2, 12)))


def look_alikes(kind):
    rng = np.random.default_rng(0)
    if kind == "clothes":
        return fashion("train", 300)[0]
    if kind == "sea":
        return rng.integers(40, 43, (300, 32, 32))
    if kind == "fixed camera":
        return texture(0) + rng.normal(0, 3, (300, 32, 32))
    return texture(0) + np.linspace(0, 1, 300)[:, None, None] * texture(1) + rng.normal(0, 3, (300, 32, 32))


@pytest.mark.parametrize("kind", ["clothes", "sea", "fixed camera", "slow drift"])
def test_only_the_planted_copy_is_found_among_look_alikes(kind):
    images = look_alikes(kind).astype(np.float32)
    images = [*images, 2 * images[7].T + 5]
    thumbnails = np.array([thumbnail(grey_image(ImageData("", image[None]))) for image in images], np.float16)
    assert near_copies(thumbnails, len(images)) == [[7, 300]]


def write_patients(count):
    for patient, scan in product(range(count), range(4)):
        folder = Path("data", str(patient % 2))
        folder.mkdir(parents=True, exist_ok=True)
        write_dicom(folder / f"{patient}_{scan}.dcm", texture([patient, scan]), PatientID=f"P{patient}")


def test_a_patient_stays_in_one_split():
    write_patients(10)
    assert_origins_are_the_groups(load())


def test_chance_copies_do_not_chain_patients_together():
    write_patients(10)
    for patient in range(10):
        for name, owner in (("next", patient), ("previous", (patient + 1) % 10)):
            image = texture([patient, 9]) + np.uint8(name == "next")
            write_dicom(Path(f"data/{owner % 2}/{owner}_{name}.dcm"), image, PatientID=f"P{owner}")
    data = load()
    assert_origins_are_the_groups(data)
    split_of = {Path(key).stem: split for split, keys in data.assignment.items() for key in keys}
    for patient in range(10):
        splits = {split_of.get(f"{patient}_next"), split_of.get(f"{(patient + 1) % 10}_previous")}
        assert len(splits - {None}) == 1


def test_too_few_patients_stop_training_unless_their_ids_are_switched_off():
    write_patients(2)
    with pytest.raises(InputError, match=r"too few.* patient ID.* --group-column none"):
        load()
    assert len(load(**{"data.group_column": "none"}).test) == 1


def write_tile(name, east):
    """32 pixels of 10 m."""
    save(f"data/{east // 160 % 2}/{name}.tif", texture(east), **on_map(east))


def test_overlapping_tiles_stay_together_and_abutting_ones_do_not():
    for site, step in product(range(10), range(3)):
        write_tile(f"{site}_{step}", 640 * site + 160 * step)
    assert_origins_are_the_groups(load())


def test_one_mosaic_is_split_in_blocks_that_do_not_overlap():
    for step in range(64):
        write_tile(f"{step}_", 160 * step)
    steps = [{int(origin(key)) for key in keys} for keys in load().assignment.values()]
    assert len(steps[0]) > 48
    for first, second in combinations(steps, 2):
        assert min(abs(one - other) for one, other in product(first, second)) > 1


def scene(seed, side):
    """Smooth, with a little noise, as a photograph is."""
    generator = np.random.default_rng(seed)
    coarse = generator.integers(0, 200, (side // 6, side // 6), np.uint8)
    smooth = np.array(Image.fromarray(coarse).resize((side, side), Image.Resampling.BICUBIC))
    return smooth // 2 + generator.integers(0, 20, (side, side), np.uint8)


def test_copies_rotated_by_any_angle_stay_together():
    for number, copy in product(range(20), range(3)):
        rotated = Image.fromarray(scene(number, 48)).rotate(copy * (37 + number), Image.Resampling.BILINEAR)
        save(f"data/{number % 2}/{number}_{copy}.png", np.fliplr(rotated) if copy == 2 else np.array(rotated))
    data = load(**{"data.group_column": "none"})
    assert_origins_are_the_groups(data)
    assert "60 near copies" in " ".join(data.warnings)


@pytest.mark.parametrize("ending", ["png", "jpg"])
def test_crops_without_coordinates_stay_together_if_they_overlap(ending):
    for number, (top, left) in product(range(10), [(0, 0), (0, 24), (24, 24), (16, 48)]):
        crop = scene(number, 96)[top : top + 48, left : left + 48]
        if ending == "png":
            crop = np.rot90(crop.T, top // 8)
        save(f"data/{number % 2}/{top}{left}.{number}.{ending}", crop)
    data = load()
    assert "40 tiles that overlap" in " ".join(data.warnings)
    scenes = [{Path(key).stem.split(".")[1] for key in keys} for keys in data.assignment.values()]
    assert sum(map(len, scenes)) == 10
    assert "overlap" not in " ".join(load(**{"data.group_column": "none"}).warnings)


def test_the_crops_of_one_image_for_each_class_are_split_in_blocks_that_do_not_overlap():
    for label in range(4):
        image = scene(label, 24 * 41)
        for step in range(40):
            save(f"data/{label}/{step}.png", image[:48, 24 * step : 24 * step + 48])
    splits = [{(key[0], int(Path(key).stem)) for key in keys} for keys in load().assignment.values()]
    assert {label for label, _ in splits[2]} == set("0123")
    for first, second in combinations(splits, 2):
        assert not {(label, step + offset) for label, step in first for offset in (-1, 1)} & second


@pytest.mark.parametrize("moves", [False, True])
def test_a_logo_that_all_images_share_joins_none(moves):
    for number in range(20):
        image = scene(number, 48)
        corner = number if moves else 0
        image[corner : corner + 24, :24] = scene(99, 24)
        save(f"data/{number % 2}/{number}.png", image)
    assert "Related" not in " ".join(load().warnings)


def test_the_start_of_the_names_is_a_group_unless_it_is_the_class():
    for patient, scan in product(range(10), range(4)):
        save(f"data/{patient % 2}/P{patient}_scan_{scan}.png", texture([patient, scan]))
        save(f"by_class/{patient}/class{patient}_{scan}.png", texture([patient, scan]))
    assert_origins_are_the_groups(load())
    assert "group" not in " ".join(load(**{"data.path": "by_class"}).warnings)


def test_the_start_of_the_names_is_a_group_for_amounts_too():
    lines = ["image,amount"]
    for patient, scan in product(range(10), range(4)):
        save(f"data/P{patient}_{scan}.png", texture([patient, scan]))
        lines.append(f"P{patient}_{scan}.png,{patient}.{scan}")
    Path("amounts.csv").write_text("\n".join(lines))
    assert_origins_are_the_groups(load(**{"task": "regress", "data.labels": "amounts.csv"}))


def test_names_that_start_anew_in_the_users_own_splits_still_train():
    for (number, split), patient, scan in product(enumerate(["train", "test"]), range(10), range(2)):
        save(f"data/{split}/{patient % 2}/P{patient}_{scan}.png", texture([number, patient, scan]))
    assert len(load().test) == 20


@pytest.mark.parametrize("name", ["groups", "donor_train"])
def test_an_array_of_ids_beside_the_images_is_their_groups(name):
    patients = np.arange(40) % 10
    images = [texture(number) for number in range(40)]
    np.savez("data.npz", x=images, y=patients % 2, note=1, weight=np.linspace(0, 1, 40), **{name: patients})
    splits = load(**{"data.path": "data.npz"}).assignment.values()
    assert sum(len({patients[int(Path(key).name)] for key in keys}) for keys in splits) == 10


def test_a_near_copy_of_a_test_image_is_not_learned_from_without_its_label():
    for number in range(30):
        save(f"data/{number % 2}/{number}.png", texture(number))
        save(f"unlabelled/{number}.jpg", texture(number))
    data = load(**{"data.unlabelled": "unlabelled"})
    assert {Path(name).stem for name in data.pool.names} == {Path(key).stem for key in data.assignment["train"]}
