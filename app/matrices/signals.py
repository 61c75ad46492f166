"""Tells the rest of this process of a change to a matrix. Other processes find out by polling."""

from app.signals import Signal

# With the matrix's name, for any change but events, before its request is answered. A listener may block.
matrix_changed: Signal[[str]] = Signal()
