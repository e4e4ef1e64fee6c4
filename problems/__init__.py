"""The catalogue. Each module has ``build(refine, **parameters)`` and uses the public interface alone.

A module may also have ``exact(problem, **parameters)``, which ``kktsolve study`` measures errors against.
"""
