/* The inner loops of the Vanka smoother in vanka.py.
 *
 * The matrix is in CSR form. A patch lists its unknowns at time slot 0; those of slot k lie
 * k * stride further on. */
#include <stdint.h>

/* Copy, for each of `count` patches of one size, the block that couples two time slots. `position`
 * is work space that holds -1 on entry and on return. */
int vanka_extract(const int32_t *indptr, const int32_t *indices, const double *values, int64_t count,
                  int64_t size, const int32_t *unknowns, int64_t row_shift, int64_t column_shift,
                  int32_t *position, double *blocks)
{
    for (int64_t patch = 0; patch < count; patch++, unknowns += size) {
        for (int64_t j = 0; j < size; j++)
            position[unknowns[j] + column_shift] = j;
        for (int64_t i = 0; i < size; i++, blocks += size) {
            int64_t row = unknowns[i] + row_shift;
            for (int32_t entry = indptr[row]; entry < indptr[row + 1]; entry++)
                if (position[indices[entry]] >= 0)
                    blocks[position[indices[entry]]] = values[entry];
        }
        for (int64_t j = 0; j < size; j++)
            position[unknowns[j] + column_shift] = -1;
    }
    return 0;
}

static inline double row_times(const int32_t *indptr, const int32_t *indices, const double *values,
                               int64_t row, const double *x)
{
    double sum = 0;
    for (int32_t entry = indptr[row]; entry < indptr[row + 1]; entry++)
        sum += values[entry] * x[indices[entry]];
    return sum;
}

static inline void add_product(int64_t size, const float *matrix, const double *x, double *y)
{
    for (int64_t i = 0; i < size; i++, matrix += size) {
        double sum = 0;
        for (int64_t j = 0; j < size; j++)
            sum += matrix[j] * x[j];
        y[i] += sum;
    }
}

/* Relax the patches in the given order. Each is solved exactly along its time line, by block
 * tridiagonal elimination with the inverted pivot blocks in `inverses`. `scratch` holds zeros on
 * entry and on return; `work` has room for slots + 1 vectors of the largest patch. */
int vanka_sweep(const int32_t *indptr, const int32_t *indices, const double *values, int64_t count,
                const int64_t *order, const int64_t *starts, const int32_t *all_unknowns,
                const int64_t *inverse_starts, const float *inverses, int64_t slots, int64_t stride,
                double damping, const double *load, double *x, double *scratch, double *work)
{
    for (int64_t turn = 0; turn < count; turn++) {
        int64_t patch = order[turn], size = starts[patch + 1] - starts[patch];
        const int32_t *unknowns = all_unknowns + starts[patch];
        const float *inverse = inverses + inverse_starts[patch];
        double *residual = work, *change = work + size;

        for (int64_t k = 0; k < slots; k++) {
            for (int64_t i = 0; i < size; i++) {
                int64_t row = unknowns[i] + k * stride;
                residual[i] = load[row] - row_times(indptr, indices, values, row, x);
                change[k * size + i] = 0;
            }
            add_product(size, inverse + k * size * size, residual, change + k * size);
            /* Only the next slot's rows should see this slot's change. */
            for (int64_t i = 0; i < size; i++) {
                if (k > 0)
                    x[unknowns[i] + (k - 1) * stride] -= change[(k - 1) * size + i];
                if (k < slots - 1)
                    x[unknowns[i] + k * stride] += change[k * size + i];
            }
        }
        for (int64_t k = slots - 2; k >= 0; k--) {
            for (int64_t i = 0; i < size; i++)
                scratch[unknowns[i] + (k + 1) * stride] = change[(k + 1) * size + i];
            for (int64_t i = 0; i < size; i++)
                residual[i] = -row_times(indptr, indices, values, unknowns[i] + k * stride, scratch);
            for (int64_t i = 0; i < size; i++)
                scratch[unknowns[i] + (k + 1) * stride] = 0;
            add_product(size, inverse + k * size * size, residual, change + k * size);
        }
        for (int64_t k = 0; k < slots; k++)
            for (int64_t i = 0; i < size; i++)
                x[unknowns[i] + k * stride] += damping * change[k * size + i];
    }
    return 0;
}
