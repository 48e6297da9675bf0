"""The bundled studies: ordinary study files, each with its summary as the first comment."""

from pathlib import Path

from liftrom.errors import InputError
from liftrom.study.messages import quote, suggest

_FOLDER = Path(__file__).parent / "bundled"


def bundled_studies() -> dict[str, str]:
    """The one-line summary of each bundled study, by name."""
    return {name: bundled_text(name).partition("\n")[0].removeprefix("# ") for name in _names()}


def bundled_text(name: str) -> str:
    """The commented TOML of a bundled study."""
    if name.lower() not in _names():
        raise InputError(f"There is no bundled study named {quote(name)}. {suggest(name, _names())}")
    return (_FOLDER / f"{name.lower()}.toml").read_text(encoding="utf-8")


def _names() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.toml"))
