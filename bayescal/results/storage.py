"""Result files: netCDF, the same under both lines of ArviZ."""

import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

from bayescal.checks import read_path
from bayescal.disk import move_into_place
from bayescal.errors import InputError
from bayescal.results.container import FORMAT_VERSION, Result, groups_of, to_result


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if the block ends without an error."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"path is {repr(path)[:80]}. Give the name of a file to write.")
    final = Path(path).expanduser()
    if final.is_dir():
        raise InputError(f"{str(final)!r} is a folder. Give the name of a file to write.")
    # Beside its destination: on Windows, a file from a private temporary folder would stay private after the move.
    partial = final.parent / f".bayescal-{secrets.token_hex(6)}{final.suffix}"
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        move_into_place(partial, final)
    except OSError as error:
        raise InputError(f"{str(final)!r} cannot be written ({error.strerror or error}). Give another path.") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def save(result: Result, path: str | PathLike[str]) -> Path:
    """Write a result to a netCDF file, which `bc.load` reads under any version of ArviZ.

    Args:
        result: What `bc.calibrate` or `bc.predict` returned.
        path: The file to write, by custom ending in .nc. Missing folders are made. A file that is already
            there is replaced only once the new one is complete.

    Returns:
        The path of the file.

    Example:
        >>> targets = {"cases": bc.targets.Binomial(12, n=100)}
        >>> problem = bc.Problem(lambda p: {"cases": p["risk"]}, {"risk": (0, 1)}, targets)
        >>> result = bc.calibrate(problem, "bfgs", seed=1)
        >>> bc.save(result, "fit.nc").name
        'fit.nc'
    """
    import xarray
    from h5netcdf import CompatibilityError

    if hasattr(path, "to_netcdf"):
        raise InputError("The path is a result. Give the result first: bc.save(result, path).")
    tree = xarray.DataTree.from_dict(checked_groups(result, "result"))
    with replacing(path) as partial, _no_cluster():
        try:
            tree.to_netcdf(partial, engine="h5netcdf")
        except (TypeError, ValueError, CompatibilityError) as error:
            raise InputError(
                f"The result holds something that netCDF cannot ({error}). "
                "Keep the variables and attrs that you add to numbers and strings."
            ) from error
    return Path(path).expanduser()


@contextmanager
def _no_cluster() -> Iterator[None]:
    """Wherever Dask is installed, xarray spends half a second importing its scheduler, to see if one is in use."""
    hidden = () if "distributed" in sys.modules else ("distributed", "dask.distributed")
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in hidden:
            sys.modules.pop(name, None)


def load(path: str | PathLike[str]) -> Result:
    """Read a saved result into memory. The file is closed afterwards, so it can be moved or replaced.

    Args:
        path: A file that `bc.save` or the command line wrote.

    Returns:
        The result: an `arviz.InferenceData` under ArviZ 0.x, and an `xarray.DataTree` under 1.x.

    Example:
        >>> targets = {"cases": bc.targets.Binomial(12, n=100)}
        >>> problem = bc.Problem(lambda p: {"cases": p["risk"]}, {"risk": (0, 1)}, targets)
        >>> result = bc.calibrate(problem, "bfgs", seed=1)
        >>> path = bc.save(result, "fit.nc")
        >>> bc.load(path)["posterior"].attrs["method"]
        'bfgs'
    """
    import xarray

    file = read_path("path", path)
    if not file.is_file():
        problem = "is a folder" if file.is_dir() else "does not exist"
        raise InputError(f"The result file {str(file)!r} {problem}. Give the path of a saved result, a .nc file.")
    try:
        with xarray.open_datatree(file, engine="h5netcdf", phony_dims="sort", decode_timedelta=False) as tree:
            groups = groups_of(tree.load())
    except (PermissionError, BlockingIOError):
        raise InputError(
            f"{str(file)!r} cannot be opened: another program has locked it, or you may not read it. "
            "Close it there and try again, or load a copy."
        ) from None
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{str(file)!r} cannot be read as netCDF ({error}). Give a result that bayescal saved, a .nc file."
        ) from None
    _check_format(groups, repr(str(file)))
    return to_result(groups)


def checked_groups(source: Any, what: str) -> dict[str, Any]:
    """The groups of a result, or of the file that holds one."""
    if isinstance(source, str | os.PathLike):
        return groups_of(load(source))
    if not hasattr(source, "groups") or not hasattr(source, "to_netcdf"):
        raise InputError(
            f"{what} is {repr(source)[:80]}. Give what bc.calibrate returned, or the path of a saved result."
        )
    groups = groups_of(source)
    _check_format(groups, what)
    return groups


def _check_format(groups: dict[str, Any], what: str) -> None:
    version = groups["posterior"].attrs.get("format_version") if "posterior" in groups else None
    if version is None:
        raise InputError(f"{what} is not a result of bayescal: it has no format version. Give one from bc.calibrate.")
    if str(version) != str(FORMAT_VERSION):
        raise InputError(
            f"{what} has format version {version}, and this bayescal reads version {FORMAT_VERSION}. Upgrade bayescal."
        )
    lacking = [name for name in ("point_estimate", "prior") if name not in groups]
    if lacking:
        raise InputError(f"{what} lacks the group {lacking[0]!r}. Give the whole result, as bc.calibrate returned it.")
