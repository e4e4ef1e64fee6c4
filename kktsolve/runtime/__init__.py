"""What a solve needs of the machine: MPI, memory, PETSc options, compiled C, and Firedrake's internals."""
