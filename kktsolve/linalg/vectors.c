/* Work vectors that take memory only once they are written to. */
#include <petscvec.h>
#include <stdlib.h>

static PetscErrorCode release(void *address)
{
    free(*(void **)address);
    return PETSC_SUCCESS;
}

static PetscErrorCode duplicate_lazily(Vec model, Vec *copy)
{
    MPI_Comm comm = PetscObjectComm((PetscObject)model);
    PetscInt size, global_size;
    PetscMPIInt ranks;
    PetscOptions options;
    PetscFunctionBeginUser;
    PetscCallMPI(MPI_Comm_size(comm, &ranks));
    PetscCall(VecGetLocalSize(model, &size));
    PetscCall(VecGetSize(model, &global_size));
    /* Unlike PETSc's allocator, this leaves it to the system to clear fresh pages on first use. */
    PetscScalar *values = calloc(size + 1, sizeof(*values));
    PetscCheck(values, PETSC_COMM_SELF, PETSC_ERR_MEM, "There is no memory for another Krylov vector");
    /* PETSc would merge the dot products of vectors that happen to be neighbours, so no two runs would round alike. */
    PetscCall(PetscOptionsCreate(&options));
    PetscCall(PetscOptionsInsertString(options, "-vec_mdot_use_gemv 0 -vec_maxpy_use_gemv 0"));
    PetscCall(PetscOptionsPush(options));
    PetscErrorCode created = ranks == 1 ? VecCreateSeqWithArray(comm, 1, size, values, copy)
                                        : VecCreateMPIWithArray(comm, 1, size, global_size, values, copy);
    PetscCall(PetscOptionsPop());
    PetscCall(PetscOptionsDestroy(&options));
    PetscCall(created);
    PetscCall(PetscObjectContainerCompose((PetscObject)*copy, "values", values, (PetscCtxDestroyFn *)release));
    PetscFunctionReturn(PETSC_SUCCESS);
}

/* Change how a Krylov method gets its work vectors from `model`. */
PetscErrorCode make_duplicates_lazy(Vec model)
{
    return VecSetOperation(model, VECOP_DUPLICATE, (PetscErrorCodeFn *)duplicate_lazily);
}
