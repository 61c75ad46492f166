"""Every kind of job, by the name under which it is stored."""

from app.jobs.kinds.base import Kind
from app.jobs.kinds.erase import Erase
from app.jobs.kinds.scoring import Compare, Evaluate
from app.jobs.kinds.training import Refine, Train, Update

KINDS: dict[str, type[Kind]] = {
    "train": Train,
    "refine": Refine,
    "update": Update,
    "evaluate": Evaluate,
    "compare": Compare,
    "erase": Erase,
}
