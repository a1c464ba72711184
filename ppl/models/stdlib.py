"""The models that come with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent


def bundled_models() -> dict[str, Path]:
    # A wheel carries them inside the package; a checkout keeps them beside it.
    folder = next(
        path for path in (_PACKAGE / "stdlib_models", _PACKAGE.parent / "stdlib_models") if path.is_dir()
    )
    return {path.stem: path for path in sorted(folder.glob("*.ppl"))}


def description(path: Path) -> str:
    """The file's first line, which is a comment."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
