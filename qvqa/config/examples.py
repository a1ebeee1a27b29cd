"""The shipped example configs."""

from pathlib import Path


def example_paths() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel carries them inside the package; a checkout keeps them beside it.
    folder = package / "molecules" if (package / "molecules").is_dir() else package.parent / "molecules"
    return dict(sorted((path.stem, path) for path in folder.glob("*.toml")))
