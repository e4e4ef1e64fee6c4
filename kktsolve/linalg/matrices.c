/* Operations on PETSc matrices that petsc4py lacks, or does slowly. */
#include <petscmat.h>
#include <stdint.h>

PetscErrorCode row_sizes(Mat matrix, Vec sizes)
{
    return MatGetRowMaxAbs(matrix, sizes, NULL);
}

PetscErrorCode row_sums(Mat matrix, Vec sums)
{
    return MatGetRowSumAbs(matrix, sums);
}

/* Turn `repeated`, a matrix that has only been created, into the Kronecker product with an identity. */
PetscErrorCode repeat(Mat matrix, int64_t copies, Mat repeated)
{
    Mat product;
    PetscFunctionBeginUser;
    PetscCall(MatCreateMAIJ(matrix, copies, &product));
    PetscCall(MatHeaderReplace(repeated, &product));
    PetscFunctionReturn(PETSC_SUCCESS);
}

/* Count the columns of other ranks that this rank's rows reach, and copy as many as there is `room` for. */
PetscErrorCode ghost_columns(Mat matrix, PetscInt *count, int64_t room, PetscInt *ghosts)
{
    const PetscInt *columns;
    PetscFunctionBeginUser;
    PetscCall(MatGetGhosts(matrix, count, &columns));
    PetscCall(PetscArraycpy(ghosts, columns, PetscMin(*count, room)));
    PetscFunctionReturn(PETSC_SUCCESS);
}

/* Where the columns of a nest go: `starts` has each rank's first column for every column of blocks, and `joint` the
 * same for their join, in which a rank holds its parts of the blocks in turn. */
typedef struct {
    PetscMPIInt rank, ranks;
    const PetscInt **starts, *joint;
} Columns;

static inline PetscInt joint_column(const Columns *all, PetscInt block, PetscInt column)
{
    const PetscInt *starts = all->starts[block];
    PetscInt owner = all->rank;
    if (column < starts[owner] || column >= starts[owner + 1]) {
        owner = 0;
        for (PetscInt end = all->ranks; end - owner > 1;)
            *(starts[(owner + end) / 2] <= column ? &owner : &end) = (owner + end) / 2;
    }
    column += all->joint[owner] - starts[owner];
    for (PetscInt earlier = 0; earlier < block; earlier++)
        column += all->starts[earlier][owner + 1] - all->starts[earlier][owner];
    return column;
}

/* Fill the AIJ matrix `joint`, which has the sizes of `nest`. Every row and column of the nest needs a block. */
PetscErrorCode join(Mat nest, Mat joint)
{
    Mat **blocks;
    Columns all;
    PetscInt height, width, start, end, longest = 0, *inside, *outside, *moved = NULL;
    PetscFunctionBeginUser;
    PetscCallMPI(MPI_Comm_rank(PetscObjectComm((PetscObject)nest), &all.rank));
    PetscCallMPI(MPI_Comm_size(PetscObjectComm((PetscObject)nest), &all.ranks));
    PetscCall(MatNestGetSubMats(nest, &height, &width, &blocks));
    PetscCall(MatGetOwnershipRange(nest, &start, &end));
    PetscCall(MatGetOwnershipRangesColumn(nest, &all.joint));
    PetscCall(PetscCalloc3(width, &all.starts, end - start, &inside, end - start, &outside));
    for (PetscInt i = 0; i < height; i++)
        for (PetscInt j = 0; j < width; j++)
            if (blocks[i][j])
                PetscCall(MatGetOwnershipRangesColumn(blocks[i][j], &all.starts[j]));
    for (int is_filling = 0; is_filling < 2; is_filling++) {
        for (PetscInt i = 0, offset = 0, first = 0, last = 0; i < height; i++, offset += last - first)
            for (PetscInt j = 0; j < width; j++) {
                if (!blocks[i][j])
                    continue;
                PetscInt low = all.starts[j][all.rank], high = all.starts[j][all.rank + 1];
                PetscCall(MatGetOwnershipRange(blocks[i][j], &first, &last));
                for (PetscInt row = first; row < last; row++) {
                    PetscInt count, local = offset + row - first, target = start + local;
                    const PetscInt *columns;
                    const PetscScalar *entries;
                    PetscCall(MatGetRow(blocks[i][j], row, &count, &columns, is_filling ? &entries : NULL));
                    longest = PetscMax(longest, count);
                    for (PetscInt k = 0; k < count; k++)
                        if (is_filling)
                            moved[k] = joint_column(&all, j, columns[k]);
                        else
                            (columns[k] >= low && columns[k] < high ? inside : outside)[local]++;
                    if (is_filling)
                        PetscCall(MatSetValues(joint, 1, &target, count, moved, entries, INSERT_VALUES));
                    PetscCall(MatRestoreRow(blocks[i][j], row, &count, &columns, is_filling ? &entries : NULL));
                }
            }
        if (!is_filling) {
            PetscCall(PetscMalloc1(longest, &moved));
            PetscCall(MatXAIJSetPreallocation(joint, 1, inside, outside, NULL, NULL));
            PetscCall(MatSetOption(joint, MAT_NO_OFF_PROC_ENTRIES, PETSC_TRUE));
        }
    }
    PetscCall(PetscFree3(all.starts, inside, outside));
    PetscCall(PetscFree(moved));
    PetscCall(MatAssemblyBegin(joint, MAT_FINAL_ASSEMBLY));
    PetscCall(MatAssemblyEnd(joint, MAT_FINAL_ASSEMBLY));
    PetscFunctionReturn(PETSC_SUCCESS);
}

/* One row of a sum of matrices, as sorted columns with a 2×2 block each. */
typedef struct {
    PetscInt count, capacity, *columns;
    double (*blocks)[4];
} BlockRow;

static PetscErrorCode add_entries(BlockRow *sum, PetscInt count, const PetscInt *columns, const double *entries,
                                  int64_t place, double factor)
{
    PetscFunctionBeginUser;
    if (sum->count + count > sum->capacity) {
        sum->capacity = 2 * (sum->count + count);
        PetscCall(PetscRealloc(sum->capacity * sizeof(*sum->columns), &sum->columns));
        PetscCall(PetscRealloc(sum->capacity * sizeof(*sum->blocks), &sum->blocks));
    }
    for (PetscInt k = 0, at = 0; k < count; k++) {
        while (at < sum->count && sum->columns[at] < columns[k])
            at++;
        if (at == sum->count || sum->columns[at] > columns[k]) {
            for (PetscInt later = sum->count++; later > at; later--) {
                sum->columns[later] = sum->columns[later - 1];
                memcpy(sum->blocks[later], sum->blocks[later - 1], sizeof(*sum->blocks));
            }
            sum->columns[at] = columns[k];
            memset(sum->blocks[at], 0, sizeof(*sum->blocks));
        }
        sum->blocks[at][place] += factor * entries[k];
    }
    PetscFunctionReturn(PETSC_SUCCESS);
}

/* Each of the `terms` has a place in the 2×2 blocks (0 to 3, by columns), and this rank's rows of it run from `start`
 * to `end`. A subdomain has sorted `nodes`, which include ghosts, and `borders` has each term's rows for those. */
typedef struct {
    int64_t terms, size, first_owned;
    const Mat *matrices, *borders;
    const int64_t *places;
    const double *factors;
    const PetscInt *nodes;
    PetscInt start, end;
} Terms;

static PetscErrorCode sum_row(BlockRow *sum, PetscInt row, const Terms *all, const Mat *matrices)
{
    PetscFunctionBeginUser;
    sum->count = 0;
    for (int64_t term = 0; term < all->terms; term++) {
        PetscInt count;
        const PetscInt *columns;
        const PetscScalar *entries;
        PetscCall(MatGetRow(matrices[term], row, &count, &columns, &entries));
        PetscCall(add_entries(sum, count, columns, entries, all->places[term], all->factors[term]));
        PetscCall(MatRestoreRow(matrices[term], row, &count, &columns, &entries));
    }
    PetscFunctionReturn(PETSC_SUCCESS);
}

/* Sum a row of the joint matrix. In a subdomain, columns beyond it get a negative number, which PETSc skips. */
static PetscErrorCode joint_row(BlockRow *sum, PetscInt row, const Terms *all)
{
    PetscInt owned = all->end - all->start, own_row = row - all->first_owned;
    PetscFunctionBeginUser;
    if (!all->nodes)
        PetscFunctionReturn(sum_row(sum, row, all, all->matrices));
    if (own_row >= 0 && own_row < owned)
        PetscCall(sum_row(sum, all->start + own_row, all, all->matrices));
    else
        PetscCall(sum_row(sum, own_row < 0 ? row : row - owned, all, all->borders));
    for (PetscInt *column = sum->columns; column < sum->columns + sum->count; column++)
        if (*column >= all->start && *column < all->end)
            *column += all->first_owned - all->start;
        else
            PetscCall(PetscFindInt(*column, all->size, all->nodes, column));
    PetscFunctionReturn(PETSC_SUCCESS);
}

/* Fill the BAIJ matrix `joint`: a sequential one on a subdomain, or without `nodes` a distributed one. */
PetscErrorCode interleave(int64_t terms, const Mat *matrices, const int64_t *places, const double *factors, Mat joint,
                          int64_t size, const PetscInt *nodes, int64_t first_owned, const Mat *borders)
{
    BlockRow sum = {0};
    Terms all = {terms, size, first_owned, matrices, borders, places, factors, nodes};
    PetscInt *inside, *outside;
    PetscFunctionBeginUser;
    PetscCall(MatGetOwnershipRange(matrices[0], &all.start, &all.end));
    PetscInt start = nodes ? 0 : all.start, end = nodes ? size : all.end;
    PetscCall(PetscCalloc2(end - start, &inside, end - start, &outside));
    for (PetscInt row = start; row < end; row++) {
        PetscCall(joint_row(&sum, row, &all));
        for (PetscInt k = 0; k < sum.count; k++)
            (sum.columns[k] >= start && sum.columns[k] < end ? inside : outside)[row - start]++;
    }
    PetscCall(MatXAIJSetPreallocation(joint, 2, inside, outside, NULL, NULL));
    PetscCall(PetscFree2(inside, outside));
    PetscCall(MatSetOption(joint, MAT_NO_OFF_PROC_ENTRIES, PETSC_TRUE));
    /* By columns, a row of blocks is one block after another. */
    PetscCall(MatSetOption(joint, MAT_ROW_ORIENTED, PETSC_FALSE));
    for (PetscInt row = start; row < end; row++) {
        PetscCall(joint_row(&sum, row, &all));
        PetscCall(MatSetValuesBlocked(joint, 1, &row, sum.count, sum.columns, (double *)sum.blocks, INSERT_VALUES));
    }
    PetscCall(PetscFree(sum.columns));
    PetscCall(PetscFree(sum.blocks));
    PetscCall(MatAssemblyBegin(joint, MAT_FINAL_ASSEMBLY));
    PetscCall(MatAssemblyEnd(joint, MAT_FINAL_ASSEMBLY));
    PetscFunctionReturn(PETSC_SUCCESS);
}
