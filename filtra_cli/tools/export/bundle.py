"""The two files that go with an ONNX export to a machine without torch or filtra: a script, and its requirements."""

from importlib import metadata
from string import Template

from filtra_cli.tasks.predictors import Predictor
from filtra_cli.tools.export import bundle_main
from filtra_cli.tools.export.gathering import PACKAGE, gather, packages_imported_by, source_of
from filtra_cli.version import __version__

MODEL_FILE = "model.onnx"
SCRIPT_FILE = "predict.py"
REQUIREMENTS_FILE = "requirements.txt"
_RUNTIME = "filtra_runtime"  # the package's name in a bundle, so that it never mixes with an installed filtra

# The distribution of each package that prediction may import. The readers of rare formats ask for theirs by name.
_DISTRIBUTIONS = {
    "annotated_types": "annotated-types",
    "filelock": "filelock",
    "imagecodecs": "imagecodecs",
    "numpy": "numpy",
    "onnxruntime": "onnxruntime",
    "PIL": "pillow",
    "pydantic": "pydantic",
    "scipy": "scipy",
    "skimage": "scikit-image",
    "tifffile": "tifffile",
    "tqdm": "tqdm",
    "yaml": "pyyaml",
}

_SCRIPT = Template('''"""Predict with $model, as `filtra predict --json` does. It needs no torch and no filtra.

    pip install -r requirements.txt
    python predict.py FILE...

`SOURCES` holds the modules with which filtra $version reads images and decodes outputs, under the MIT licence.
"""

import os
import sys
from importlib.abc import InspectLoader, MetaPathFinder
from importlib.util import spec_from_loader
from pathlib import Path

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # before ONNX Runtime loads, or it reports its use


class Importer(MetaPathFinder, InspectLoader):
    """Imports the modules in `SOURCES`."""

    def find_spec(self, name, path=None, target=None):
        return spec_from_loader(name, self) if name in SOURCES else None

    def is_package(self, name):
        return any(other.startswith(name + ".") for other in SOURCES)

    def get_source(self, name):
        return SOURCES[name]

    def get_code(self, name):
        return self.source_to_code(SOURCES[name], name)


def main():
    sys.meta_path.insert(0, Importer())
    from $predictor_module import $predictor
    from $main_module import main

    return main(Path(__file__).resolve().with_name("$model"), $predictor)


SOURCES = {"$runtime": ""}

$sources

if __name__ == "__main__":
    sys.exit(main())
''')


def _modules(predictor_type: type[Predictor]) -> list[str]:
    return gather([bundle_main.__name__, predictor_type.__module__])


def _renamed(text: str) -> str:
    return text.replace(PACKAGE, _RUNTIME)


def _as_assignment(module: str) -> str:
    """A statement that puts the module's source in `SOURCES`. The source stays readable, line by line."""
    source = _renamed(source_of(module))
    quotes = "'''"
    literal = repr(source) if quotes in source else f"r{quotes}{source}{quotes}"
    return f'SOURCES["{_renamed(module)}"] = {literal}\n'


def script(predictor_type: type[Predictor]) -> str:
    return _SCRIPT.substitute(
        model=MODEL_FILE,
        version=__version__,
        runtime=_RUNTIME,
        predictor=predictor_type.__name__,
        predictor_module=_renamed(predictor_type.__module__),
        main_module=_renamed(bundle_main.__name__),
        sources="\n".join(map(_as_assignment, _modules(predictor_type))),
    )


def requirements(predictor_type: type[Predictor]) -> str:
    """The versions that are installed here, since another decoder of images may give other pixels."""
    packages = packages_imported_by(_modules(predictor_type)) | {"imagecodecs"}  # which tifffile imports as needed
    distributions = sorted(name for package, name in _DISTRIBUTIONS.items() if package in packages)
    return "".join(_pinned(name) + "\n" for name in distributions)


def _pinned(distribution: str) -> str:
    try:
        return f"{distribution}=={metadata.version(distribution)}"
    except metadata.PackageNotFoundError:  # it may go by another name here, such as onnxruntime-gpu
        return distribution
