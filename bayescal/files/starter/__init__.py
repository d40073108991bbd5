"""A working study to edit: the Sick-Sicker model, in Python or R, with synthetic targets."""

from pathlib import Path
from string import Template

from bayescal.errors import InputError
from bayescal.models.tables import bundled_table

_HERE = Path(__file__).parent
_MODELS = {"python": "model.py", "r": "model.R"}


def write_starter(folder: Path, language: str) -> list[Path]:
    """Write every file, or none if one of them is already there."""
    model = _MODELS[language]
    study = Template((_HERE / "study.toml.in").read_text("utf-8")).substitute(language=language, model=model)
    files = {
        folder / "study.toml": study,
        folder / model: (_HERE / f"{model}.in").read_text("utf-8"),
        folder / "targets.csv": bundled_table("sick_sicker_targets").to_csv(index=False, lineterminator="\n"),
    }
    try:
        if taken := [path for path in files if path.exists() or path.is_symlink()]:
            raise InputError(
                f"{taken[0]} is already there, so nothing was written. Name a new folder: bayescal init DIR"
            )
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
    except OSError as error:
        raise InputError(f"{folder} cannot be written in ({error.strerror}). Name another folder.") from None
    return list(files)
