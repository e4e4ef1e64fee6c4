/* The inner loop of a Kronecker product in kronecker.py. */
#include <stdint.h>

/* Add (S ⊗ T) x to `image`. S is in CSR form. T is a list of `runs` along its diagonals, each a
 * first row, a first column and a length, whose entries follow each other in `weights`. `line` has
 * room for one node of x. */
int kronecker_product(int64_t nodes, const int32_t *indptr, const int32_t *indices, const double *values,
                      int64_t run_count, const int64_t (*runs)[3], const double *weights, int64_t columns,
                      const double *restrict x, int64_t rows, double *restrict image, double *restrict line)
{
    for (int64_t node = 0; node < nodes; node++, image += rows) {
        if (indptr[node] == indptr[node + 1])
            continue;
        for (int64_t t = 0; t < columns; t++)
            line[t] = 0;
        for (int32_t entry = indptr[node]; entry < indptr[node + 1]; entry++)
            for (int64_t t = 0; t < columns; t++)
                line[t] += values[entry] * x[indices[entry] * columns + t];
        const double *weight = weights;
        for (int64_t run = 0; run < run_count; weight += runs[run++][2])
            for (int64_t t = 0; t < runs[run][2]; t++)
                image[runs[run][0] + t] += weight[t] * line[runs[run][1] + t];
    }
    return 0;
}
