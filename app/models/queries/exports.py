"""Exporting a version as an .npz file, and importing one. Both run in a child process.

The file holds the version's arrays under their stored names, and `manifest`, which is JSON as bytes.
"""

import lzma
import math
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import orjson
from numpy.lib import format as npy
from pydantic import InstanceOf, TypeAdapter, ValidationError

from app.errors import Problem
from app.matrices.revisions.stored import StoredMatrix
from app.models.catalog import import_version
from app.models.filling.figures import TableReport
from app.models.queries.completed import stored_version
from app.models.queries.known_pairs import KNOWN_ARRAYS, LOG_ARRAYS, STRENGTHS_ARRAY
from app.models.schemas import RankingReport, VersionOut
from app.processes.budget import require_memory
from app.settings import Settings
from app.storage.chunks import read_arrays
from app.storage.database import Database
from core.changes import Changes
from core.entries import NO_TIME, concatenate, contains, pair_keys
from core.ids import SHARDS
from core.model import Model
from core.observations import runs
from core.queries.known import index_known
from core.recipe import RankingRecipe, RefineRecipe, TrainRecipe
from core.storing import attributes
from core.storing.arrays import SIDES
from core.storing.ranker import LARGEST
from core.version import served_model, unpack, upgraded

KIND = "a2bas-version"
# The most arrays that an import may hold. Each field of attributes takes six.
MOST_ARRAYS = 30_000
# Products of larger factors would overflow float32. Training ends as diverged long before this.
LARGEST_FACTOR = 1e15
_RECIPES = TypeAdapter(tuple[TrainRecipe, list[RefineRecipe]])
_RANKING = TypeAdapter(tuple[InstanceOf[RankingRecipe], RankingReport, dict[str, Any]])
_ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)
_HEADER_FAULTS = (ValueError, TypeError, OverflowError, SyntaxError, TokenError)


def write_export(
    database: Database, settings: Settings, version_id: int, known_pairs: bool, path: Path
) -> None:
    version = stored_version(database, version_id)
    names = [name for name in version.arrays if known_pairs or not name.startswith("known/")]
    arrays = read_arrays(database, version.bundle_id, names)
    if known_pairs and version.revision_id is not None:
        matrix = StoredMatrix.open(database, version.revision_id)
        model = served_model(version.manifest, arrays)
        size = (8 if model.ranker else 4) * matrix.entry_count
        size += 48 * matrix.observation_count if model.ranker and model.ranker.reads_order else 0
        require_memory(settings, size, "Without known_pairs=false, this export")
        arrays |= _known_arrays(matrix, model)
    manifest = version.manifest | {"kind": KIND, "model": version.model, "version": version.number}
    arrays["manifest"] = np.frombuffer(orjson.dumps(manifest), np.uint8)
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)


def store_import(database: Database, settings: Settings, name: str, promote: bool, path: Path) -> VersionOut:
    arrays = _read_npz(path, settings)
    try:
        manifest = orjson.loads(arrays["manifest"].tobytes())
    except (KeyError, orjson.JSONDecodeError):
        manifest = None
    if not isinstance(manifest, dict) or manifest.get("kind") != KIND:
        raise _refused("not_an_export", "it has no a2bas manifest")
    version = unpack(manifest, arrays)
    try:
        recipes = orjson.dumps([_without_auto(manifest["training"]), manifest["refinements"]])
        _RECIPES.validate_json(recipes, strict=True)
        if version.training.ranking or version.ranking:
            _RANKING.validate_python(
                (version.training.ranking, version.ranking, version.trace.get("ranking"))
            )
        if version.filler:
            TableReport.model_validate(version.filler.report)
    except (ValidationError, orjson.JSONEncodeError):
        raise _refused("damaged_version", "its recipe cannot be read") from None
    sides = [side for model in (version.served, version.held_out) for side in (model.rows, model.columns)]
    if any(
        np.abs(part).max(initial=0) > LARGEST_FACTOR for side in sides for part in (side.factors, side.biases)
    ):
        raise _refused("damaged_version", "its factors are too large to predict with")
    if any(side.counts.min() < 0 or not side.counts.any() for side in sides):
        raise _refused("damaged_version", "its counts of entries cannot be right")
    _check_attributes(manifest, version.served)
    known = {name: arrays[name] for name in (*KNOWN_ARRAYS, STRENGTHS_ARRAY, *LOG_ARRAYS) if name in arrays}
    if known and not _pairs_fit(known, version.served):
        raise _refused("damaged_version", "its known pairs do not fit its ids")
    return VersionOut.of(import_version(database, settings, name, version, promote, known))


def _check_attributes(manifest: dict[str, Any], model: Model) -> None:
    sides = {name: side for name in SIDES if (side := getattr(model, name)).attributes}
    named = "attributes" in upgraded(manifest)["parts"]
    outlines = attributes.pack_both(model.attributes)[0]
    if named != bool(sides) or manifest.get("attributes", {}) != outlines:
        raise _refused("damaged_version", "its manifest's parts and attributes disagree")
    for name, side in sides.items():
        attributes.check(side.attributes, side.ids, name)


def _without_auto(recipe: Any) -> Any:
    """The recipe without its words, which numeric bounds would refuse. `unpack` has checked the transform."""
    if not isinstance(recipe, dict):
        return recipe
    return {
        name: _without_auto(value)
        for name, value in recipe.items()
        if value != "auto" and name != "transform"
    }


def _known_arrays(matrix: StoredMatrix, model: Model) -> dict[str, np.ndarray]:
    """Each row's known columns in compressed sparse row form and, for a ranker, their strengths and order."""
    counts, logs, columns = [], [], np.empty(matrix.entry_count, np.int32)
    filled, strengths = 0, np.empty(matrix.entry_count if model.ranker else 0, np.float32)
    for shard in range(SHARDS):
        known = index_known(matrix, model, "row", [shard])
        counts.append(np.diff(known.starts))
        columns[filled : filled + len(known.others)] = known.others
        if model.ranker and known.values is not None:
            strengths[filled : filled + len(known.others)] = model.ranker.signal.signed(known.values)
        if model.ranker and model.ranker.reads_order and known.observed is not None:
            logs.append(_from_newest(model.ranker.signal.each(known.observed)))
        filled += len(known.others)
    starts = np.append(0, np.cumsum(np.concatenate(counts)))
    pairs = dict(zip(KNOWN_ARRAYS, (starts, columns[:filled]), strict=True))
    pairs |= dict(zip(LOG_ARRAYS, concatenate(logs), strict=False)) if logs else {}
    return pairs | ({STRENGTHS_ARRAY: strengths[:filled]} if model.ranker else {})


def _from_newest(observed: Changes) -> Changes:
    """Count each row's times from its newest, since a ranker needs no dates."""
    (firsts, sizes), times = runs(observed.rows), observed.times
    newest = np.maximum.reduceat(times, firsts).repeat(sizes)
    return observed._replace(times=np.where(times == NO_TIME, NO_TIME, times - newest))


def _log_fits(log: list[np.ndarray], starts: np.ndarray, columns: np.ndarray) -> bool:
    kinds = [(own.dtype, own.shape) for own in log]
    if kinds != [(kind, (log[0].size,)) for kind in (np.int32, np.int32, np.float32, np.int64)]:
        return False
    pairs = pair_keys(np.arange(len(starts) - 1).repeat(np.diff(starts)), columns)
    are_known = contains(np.sort(pairs), pair_keys(log[0], log[1])).all()
    return bool(are_known and (log[0][1:] >= log[0][:-1]).all() and (np.abs(log[2]) <= LARGEST).all())


def _pairs_fit(known: dict[str, np.ndarray], model: Model) -> bool:
    if log := [known[name] for name in LOG_ARRAYS if name in known]:
        rest = {name: own for name, own in known.items() if name not in LOG_ARRAYS}
        return _pairs_fit(rest, model) and _log_fits(log, *(rest[name] for name in KNOWN_ARRAYS))
    if list(known) != [*KNOWN_ARRAYS, *([STRENGTHS_ARRAY] if model.ranker else [])]:
        return False
    starts, columns, *strengths = known.values()
    return bool(
        (starts.dtype, starts.shape, columns.dtype, columns.ndim)
        == (np.int64, (len(model.rows.ids) + 1,), np.int32, 1)
        and (starts[0], starts[-1]) == (0, len(columns))
        and (starts[1:] >= starts[:-1]).all()
        and ((columns >= 0) & (columns < len(model.columns.ids))).all()
        and all(
            (own.dtype, own.shape) == (np.float32, columns.shape) and (np.abs(own) <= LARGEST).all()
            for own in strengths
        )
    )


def _read_npz(path: Path, settings: Settings) -> dict[str, np.ndarray]:
    if not zipfile.is_zipfile(path):
        raise _refused("not_an_export", "it is not an .npz file, or it is cut off")
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if len(members) > MOST_ARRAYS or "manifest.npy" not in archive.namelist():
                raise _refused("not_an_export", "it has no a2bas manifest")
            size = sum(member.file_size for member in members)
            if size > settings.max_unpacked_bytes:
                raise settings.over_limit("max_unpacked_bytes", f"The file unpacks to {size} bytes")
            require_memory(settings, 2 * size, "This import")
            return {member.filename.removesuffix(".npy"): _read_array(archive, member) for member in members}
    except (*_ZIP_FAULTS, *_HEADER_FAULTS) as error:
        raise _refused("damaged_version", f"it is damaged ({str(error)[:200]})") from None


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """Read one array after checking its header against its size.

    NumPy allocates whatever a header claims, and zip checks a CRC only at a member's last byte.
    """
    with archive.open(member) as file:
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)
        if dtype.kind not in "biuf":
            raise ValueError(f"{member.filename} does not hold plain numbers")
        if math.prod(shape) * dtype.itemsize != member.file_size - file.tell():
            raise ValueError(f"{member.filename} is not the size that its header gives")
        file.seek(0)
        return np.require(npy.read_array(file, allow_pickle=False), requirements="C")


def _refused(code: str, cause: str) -> Problem:
    return Problem(422, code, f"This is not a whole a2bas export: {cause}. Nothing was stored.")
