"""The shipped example configs."""

from pathlib import Path

from qvqa.config.checking import suggestion
from qvqa.errors import InputError


def example_paths() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel carries them inside the package; a checkout keeps them beside it.
    folder = package / "molecules" if (package / "molecules").is_dir() else package.parent / "molecules"
    return dict(sorted((path.stem, path) for path in folder.glob("*.toml")))


def example_text(name: str) -> str:
    paths = example_paths()
    if name.lower() not in paths:
        raise InputError(f"There is no example '{name}'. {suggestion(name.lower(), paths)}")
    return paths[name.lower()].read_text(encoding="utf-8")
