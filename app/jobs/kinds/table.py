"""Every kind of job, by the name under which it is stored."""

from app.jobs.kinds.compare import Compare
from app.jobs.kinds.erase import Erase
from app.jobs.kinds.evaluate import Evaluate
from app.jobs.kinds.kind import Kind
from app.jobs.kinds.refine import Refine
from app.jobs.kinds.train import Train
from app.jobs.kinds.update import Update

KINDS: dict[str, type[Kind]] = {
    "train": Train,
    "refine": Refine,
    "update": Update,
    "evaluate": Evaluate,
    "compare": Compare,
    "erase": Erase,
}
