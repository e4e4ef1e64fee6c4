"""The ways to state a problem. Each yields a ``kktsolve.model.Model``."""
