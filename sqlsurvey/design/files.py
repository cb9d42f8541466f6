"""Read and write design files, as plain dicts of the arguments of `Design`."""

import glob
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from sqlsurvey.basics.safe_writing import PathLike, replacing
from sqlsurvey.design import spss_plan, toml_file
from sqlsurvey.errors import DataError, DesignError, argument, message_of, respelled, warn

Built = TypeVar("Built")


def load(
    path: PathLike, keys: toml_file.Keys, build: Callable[[dict[str, Any]], Built], joint: Any
) -> Built:
    """Read a TOML file or an SPSS plan, and pass the arguments in it, and `joint`, to `build`.

    A `DesignError` from either step is raised with the file's name in front.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"A design is loaded from a file's path, not {path!r}.")
    name = os.fspath(path)
    try:
        folder = Path(os.path.realpath(os.path.expanduser(name))).parent
        with Path(name).expanduser().open("rb") as stream:
            content = stream.read(spss_plan.MAX_BYTES + 1)
            is_plan = spss_plan.looks_like_plan(content)
            content += b"" if is_plan else stream.read()
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Can't read the design file {name}: {reason}.") from None
    is_plan = is_plan or name.lower().endswith(spss_plan.SUFFIXES)
    document = None if is_plan else toml_file.decode(content, name)
    try:
        if document is None:
            arguments, warning = spss_plan.parse(content, has_joint=joint is not None)
        else:
            arguments, warning = toml_file.to_arguments(document, keys, folder), None
        if joint is not None:
            first = (arguments.get("stages") or [{}])[0]
            if "probability" not in first:
                raise DesignError(
                    "Its first stage is not drawn with unequal probabilities, so it has no use "
                    "for " + argument("joint", of="Design.load") + ". Leave that out."
                )
            first["joint"] = joint
        built = build(arguments)
    except DesignError as error:
        # Arguments of `Design` are the file's keys, so they are never spelled as flags.
        message = respelled(message_of(error), lambda one: None if one.of else str(one))
        raise DesignError(f"{name}: " + message) from None
    if warning:
        warn(warning)
    return built


@contextmanager
def saving(
    arguments: Mapping[str, Any], path: PathLike, inputs: Iterable[PathLike] = ()
) -> Iterator[None]:
    """Write the arguments as TOML. The file appears at `path` only if the block succeeds.

    The file replaces neither one of `inputs` nor a file that the arguments refer to.
    """
    with replacing(path, [*inputs, *_joint_files(arguments)]) as temporary:
        if os.fspath(path).lower().endswith(spss_plan.SUFFIXES):
            raise DesignError("A design is saved as TOML, not as an SPSS plan. Name it *.toml.")
        temporary.write_bytes(toml_file.encode(arguments, temporary.parent))
        yield


def _joint_files(arguments: Mapping[str, Any]) -> list[str]:
    """The local files of joint probabilities that the stages refer to, with globs expanded."""
    given = [
        os.path.expanduser(path)
        for stage in arguments.get("stages", ())
        for path in toml_file.joint_paths(stage.get("joint"))
    ]
    return [found for p in given for found in ([p] if os.path.exists(p) else glob.glob(p))]
