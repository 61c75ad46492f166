"""The commands that call a server over HTTP."""
