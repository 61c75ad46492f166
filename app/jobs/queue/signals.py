"""The signals that a job was queued, or has ended."""

from app.signals import Signal

# These wake threads in this process, which only saves time. Other processes find out by polling.
job_queued: Signal[[]] = Signal()
job_ended: Signal[[]] = Signal()
