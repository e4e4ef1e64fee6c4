/* A unit lower triangular matrix, packed for speed: solves with it are limited by the traffic from memory.
 *
 * Neighbouring columns with nearly the same rows form a supernode, which lists those rows once. Its values are dense, in
 * single precision, and column by column from below the diagonal. All arithmetic is in double precision. */
#include <stdint.h>

/* A supernode may store this many values for each entry, and so many more. */
#define PADDING 1.08
#define SLACK 12

/* Supernode k has the columns from starts[k], and beyond those the rows from rows[row_starts[k]]. */
typedef struct {
    const int32_t *starts, *row_starts, *rows;
    float *values;
} Supernodes;

static int64_t stored(int64_t width, int64_t below)
{
    return width * (width - 1) / 2 + width * below;
}

/* Group the columns of a matrix in CSC form. `marks` starts at -1. `totals` gets the numbers of supernodes and values. */
int find_supernodes(int64_t size, const int32_t *indptr, const int32_t *indices, int32_t *marks, int32_t *starts,
                int32_t *row_starts, int32_t *rows, int64_t *totals)
{
    int32_t supernode = 0, column = 0;
    for (; column < size; supernode++) {
        int32_t first = starts[supernode] = column, *found = rows + row_starts[supernode], count = 0;
        int64_t entries = 0, below = 0;
        for (; column < size; column++) {
            int64_t own = 0, fresh = 0;
            for (int32_t k = indptr[column]; k < indptr[column + 1]; k++) {
                own += indices[k] > column;
                fresh += indices[k] > column && marks[indices[k]] != supernode;
            }
            int64_t wider = below + fresh - (marks[column] == supernode);
            if (column > first && stored(column + 1 - first, wider) > PADDING * (entries + own) + SLACK) break;
            for (int32_t k = indptr[column]; k < indptr[column + 1]; k++)
                if (indices[k] > column && marks[indices[k]] != supernode) marks[found[count++] = indices[k]] = supernode;
            entries += own, below = wider;
        }
        for (int32_t k = 0, kept = 0; k < count; k++)
            if (found[k] >= column) found[kept++] = found[k];
        row_starts[supernode + 1] = row_starts[supernode] + below;
        totals[1] += stored(column - first, below);
    }
    starts[supernode] = size, totals[0] = supernode;
    return 0;
}

/* Copy the entries into values that are zero, and divide each column by its pivot. */
int fill_supernodes(int64_t count, const Supernodes *supernodes, const int32_t *indptr, const int32_t *indices,
                const double *entries, const double *pivots, int32_t *places)
{
    float *values = supernodes->values;
    for (int64_t supernode = 0; supernode < count; supernode++) {
        int32_t first = supernodes->starts[supernode], end = supernodes->starts[supernode + 1], height = 0;
        for (int32_t row = first; row < end; row++) places[row] = height++;
        for (int32_t k = supernodes->row_starts[supernode]; k < supernodes->row_starts[supernode + 1]; k++)
            places[supernodes->rows[k]] = height++;
        for (int32_t column = first; column < end; column++) {
            int32_t top = column - first + 1;
            for (int32_t k = indptr[column]; k < indptr[column + 1]; k++)
                if (indices[k] > column) values[places[indices[k]] - top] = entries[k] / pivots[column];
            values += height - top;
        }
    }
    return 0;
}

/* These four apply one or four columns, with `rest` rows below them, to x from their first row on. They return the
 * other end of the columns' values. Four at a time save three of four passes over x. */
static inline const float *subtract_one(const float *restrict a, double *restrict x, int32_t rest)
{
    const double known = x[0];
    for (int32_t i = 0; i < rest; i++) x[i + 1] -= known * a[i];
    return a + rest;
}

static inline const float *subtract_four(const float *restrict a, double *restrict x, int32_t rest)
{
    const float *b = a + rest + 3, *c = b + rest + 2, *d = c + rest + 1;
    const double xa = x[0], xb = x[1] -= xa * a[0], xc = x[2] -= xa * a[1] + xb * b[0];
    const double xd = x[3] -= xa * a[2] + xb * b[1] + xc * c[0];
    for (int32_t i = 0; i < rest; i++) x[i + 4] -= xa * a[i + 3] + xb * b[i + 2] + xc * c[i + 1] + xd * d[i];
    return d + rest;
}

static inline const float *gather_one(const float *restrict end, double *restrict x, int32_t rest)
{
    const float *a = end - rest;
    double sum = 0;
    for (int32_t i = 0; i < rest; i++) sum += x[i + 1] * a[i];
    x[0] -= sum;
    return a;
}

static inline const float *gather_four(const float *restrict end, double *restrict x, int32_t rest)
{
    const float *d = end - rest, *c = d - rest - 1, *b = c - rest - 2, *a = b - rest - 3;
    double sa = 0, sb = 0, sc = 0, sd = 0;
    for (int32_t i = 0; i < rest; i++) {
        const double known = x[i + 4];
        sa += known * a[i + 3], sb += known * b[i + 2], sc += known * c[i + 1], sd += known * d[i];
    }
    x[3] -= sd;
    x[2] -= sc + x[3] * c[0];
    x[1] -= sb + x[2] * b[0] + x[3] * b[1];
    x[0] -= sa + x[1] * a[0] + x[2] * a[1] + x[3] * a[2];
    return a;
}

int solve_lower(int64_t count, const Supernodes *supernodes, double *restrict x, double *restrict work)
{
    const float *restrict values = supernodes->values;
    for (int64_t supernode = 0; supernode < count; supernode++) {
        const int32_t first = supernodes->starts[supernode], width = supernodes->starts[supernode + 1] - first;
        const int32_t *rows = supernodes->rows + supernodes->row_starts[supernode];
        const int32_t below = supernodes->row_starts[supernode + 1] - supernodes->row_starts[supernode], height = width + below;
        for (int32_t i = 0; i < width; i++) work[i] = x[first + i];
        for (int32_t i = 0; i < below; i++) work[width + i] = x[rows[i]];
        int32_t j = 0;
        for (; j + 4 <= width; j += 4) values = subtract_four(values, work + j, height - j - 4);
        for (; j < width; j++) values = subtract_one(values, work + j, height - j - 1);
        for (int32_t i = 0; i < width; i++) x[first + i] = work[i];
        for (int32_t i = 0; i < below; i++) x[rows[i]] = work[width + i];
    }
    return 0;
}

/* There are `length` values. */
int solve_transposed(int64_t count, const Supernodes *supernodes, int64_t length, double *restrict x, double *restrict work)
{
    const float *restrict values = supernodes->values + length;
    for (int64_t supernode = count - 1; supernode >= 0; supernode--) {
        const int32_t first = supernodes->starts[supernode], width = supernodes->starts[supernode + 1] - first;
        const int32_t *rows = supernodes->rows + supernodes->row_starts[supernode];
        const int32_t below = supernodes->row_starts[supernode + 1] - supernodes->row_starts[supernode], height = width + below;
        for (int32_t i = 0; i < below; i++) work[width + i] = x[rows[i]];
        for (int32_t i = 0; i < width; i++) work[i] = x[first + i];
        int32_t j = width;
        for (; j % 4; j--) values = gather_one(values, work + j - 1, height - j);
        for (; j; j -= 4) values = gather_four(values, work + j - 4, height - j);
        for (int32_t i = 0; i < width; i++) x[first + i] = work[i];
    }
    return 0;
}
