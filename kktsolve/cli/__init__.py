"""The ``kktsolve`` command."""
