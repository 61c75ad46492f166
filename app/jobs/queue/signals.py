"""Wake-ups inside one process. They only save time: across processes, everything is found by polling."""

from app.signals import Signal

job_queued: Signal[[]] = Signal()
job_ended: Signal[[]] = Signal()
