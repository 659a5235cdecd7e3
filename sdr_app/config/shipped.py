"""The configurations that come with the program."""

from pathlib import Path


def config_file(path: Path) -> Path:
    """`path` if there is such a file, or else the shipped configuration of that name, if any."""
    shipped = {each.stem: each for each in Path(__file__).parent.glob("*.toml")}
    name = str(path).lower().removesuffix(".toml")
    return path if path.is_file() else shipped.get(name, path)
