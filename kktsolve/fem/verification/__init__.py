"""The certificate: feasibility and optimality of a result, from the user's own forms in plain Firedrake.

Nothing that was assembled or derived for the solve is used, and multipliers are read from the result as the user gets
them. Of the discretisation, this takes only what defines the discrete problem: the weights in time, the quadrature
rules, the null space, which coefficients are unknowns, and the nodes at which limits hold.
"""
