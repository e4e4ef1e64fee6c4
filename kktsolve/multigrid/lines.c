/* The inner loops of lines.py.
 *
 * PETSc's vectors have two functions side by side, and each of the STAGES of each is one of F fields. A line holds one
 * node's history of field 0, then that of field 1, and so on. The nodes couple through one symmetric CSR pattern. An F×F
 * block is stored by rows. */
#include <stdint.h>
#include <string.h>

#define F (2 * STAGES)
#define BLOCK (F * F)

/* Couples field `row` at step t to field `column` at step t + shift. Its entries are `values` (one for each
 * entry of the pattern) times `weights` (one for each step), or without weights a history for each entry.
 * If it `is_diagonal`, it has only a history for each node. */
typedef struct {
    int64_t row, column, shift, is_diagonal;
    const double *values, *weights;
} Term;

/* `diagonal` has the entry (i, i) of each row, and `mirror` the entry (j, i) of each entry (i, j). The first step
 * lacks the first `missing` fields, if it is an initial value. */
typedef struct {
    int64_t nodes, first_owned, end_owned, steps, missing, term_count;
    const Term *terms;
    const int32_t *indptr, *indices, *diagonal, *mirror;
} Matrix;

static inline const double *history(const Matrix *A, const Term *term, int64_t entry, double *scale)
{
    *scale = term->weights ? term->values[entry] : 1;
    return term->weights ? term->weights : term->values + entry * A->steps;
}

typedef double Lanes __attribute__((vector_size(32), aligned(8)));

/* Add one term's product to the `4 * width` steps from t on. The sums stay in registers. */
static inline void add_steps(const Matrix *A, const Term *term, int64_t first, int64_t end, double sign,
                             const double *x, double *target, int64_t t, const int width)
{
    Lanes sum[4] = {0};
    for (int64_t entry = first; entry < end; entry++) {
        const Lanes *source = (const Lanes *)(x + F * A->steps * A->indices[entry] + t);
        for (int k = 0; k < width; k++)
            if (term->weights)
                sum[k] += term->values[entry] * source[k];
            else
                sum[k] += ((const Lanes *)(term->values + entry * A->steps + t))[k] * source[k];
    }
    for (int k = 0; k < width; k++) {
        if (term->weights)
            sum[k] *= ((const Lanes *)(term->weights + t))[k];
        ((Lanes *)(target + t))[k] += sign * sum[k];
    }
}

/* Add `sign` times the product of the entries from `first` to `end` with x to one node's `line`.
 * A shift reads one number past a history, where its weight is zero: x must be finite there. */
static void add_product(const Matrix *A, int64_t first, int64_t end, double sign, const double *x, double *line)
{
    int64_t T = A->steps;
    for (const Term *each = A->terms; each < A->terms + A->term_count; each++) {
        const Term term = *each;
        if (term.is_diagonal)
            continue;
        const double *source = x + term.column * T + term.shift;
        double scale, *target = line + term.row * T;
        int64_t t = 0;
        for (; t + 16 <= T; t += 16)
            add_steps(A, &term, first, end, sign, source, target, t, 4);
        for (; t + 4 <= T; t += 4)
            add_steps(A, &term, first, end, sign, source, target, t, 1);
        for (; t < T; t++)
            for (int64_t entry = first; entry < end; entry++) {
                double weight = history(A, &term, entry, &scale)[t];
                target[t] += sign * scale * weight * source[F * T * A->indices[entry] + t];
            }
    }
}

static inline void to_line(const Matrix *A, const double *restrict entries, double *restrict line)
{
    const int64_t T = A->steps, missing = A->missing;
    for (int64_t f = 0; f < F; f++)
        line[f * T] = f < missing ? 0 : entries[f - missing];
    for (int64_t t = 1; t < T; t++)
        for (int64_t f = 0; f < F; f++)
            line[f * T + t] = entries[F * t + f - missing];
}

static inline void from_line(const Matrix *A, const double *restrict line, double *restrict entries)
{
    const int64_t T = A->steps, missing = A->missing;
    for (int64_t f = missing; f < F; f++)
        entries[f - missing] = line[f * T];
    for (int64_t t = 1; t < T; t++)
        for (int64_t f = 0; f < F; f++)
            entries[F * t + f - missing] = line[f * T + t];
}

/* `x` covers all nodes and `image` the owned ones. `lines` has room for x and a margin, and `work` for one line. */
int lines_multiply(const Matrix *A, const double *x, double *image, double *lines, double *work)
{
    int64_t T = A->steps, size = F * T, entries = size - A->missing, copied = 0;
    for (int64_t node = A->first_owned; node < A->end_owned; node++, image += entries) {
        /* Copying a line only when it is needed finds it still in the cache. */
        for (; copied <= A->indices[A->indptr[node + 1] - 1]; copied++)
            to_line(A, x + copied * entries, lines + copied * size);
        add_product(A, A->indptr[node], A->indptr[node + 1], 1, lines, memset(work, 0, size * sizeof(double)));
        for (const Term *term = A->terms; term < A->terms + A->term_count; term++)
            for (int64_t t = 0; term->is_diagonal && t < T; t++)
                work[term->row * T + t] += term->values[node * T + t] * lines[node * size + term->column * T + t];
        from_line(A, work, image);
    }
    return 0;
}

/* A matrix that is block tridiagonal in time: each diagonal is a BLOCK of histories. */
typedef struct {
    double *lower, *middle, *upper;
} Bands;

static Bands bands_at(double *memory, int64_t T)
{
    return (Bands){memory, memory + BLOCK * T, memory + 2 * BLOCK * T};
}

static Bands entry_bands(const Matrix *A, int64_t entry, double *memory)
{
    int64_t T = A->steps;
    memset(memory, 0, 3 * BLOCK * T * sizeof(double));
    for (const Term *term = A->terms; term < A->terms + A->term_count; term++) {
        double scale, *restrict target = memory + (BLOCK * (term->shift + 1) + F * term->row + term->column) * T;
        const int64_t node = A->indices[entry];
        if (term->is_diagonal && entry != A->diagonal[node])
            continue;
        const double *restrict weight = history(A, term, term->is_diagonal ? node : entry, &scale);
        for (int64_t t = 0; t < T; t++)
            target[t] += scale * weight[t];
    }
    return bands_at(memory, T);
}

/* Return a bit for each history of a block that is not zero. Of those between steps, only few of the stages have any. */
static inline uint64_t filled(int64_t T, const double *x)
{
    uint64_t bits = STAGES == 1 ? -1 : 0;
    for (int64_t k = 0; STAGES > 1 && k < BLOCK; k++) {
        int64_t is_filled = x[k * T + T / 2] != 0;
        if (!is_filled)
            for (int64_t t = 0; t < T; t++)
                is_filled |= x[k * T + t] != 0;
        bits |= (uint64_t)is_filled << k;
    }
    return bits;
}

/* For each step t, add sign · x[t] · y[t + shift] to sum[t]. */
static inline void add_blocks(int64_t T, double *restrict sum, double sign, const double *restrict x,
                              const double *restrict y, int64_t shift)
{
    const uint64_t in_x = filled(T, x), in_y = filled(T, y);
    for (int64_t i = 0; i < F; i++)
        for (int64_t k = 0; k < F; k += 2)
            for (int64_t j = 0; (in_x >> (F * i + k) & 3) && j < F; j++) {
                if (!((in_y >> (F * k + j) | in_y >> (F * k + F + j)) & 1))
                    continue;
                const double *left = x + (F * i + k) * T, *right = y + (F * k + j) * T + shift;
                for (int64_t t = shift < 0; t < T - (shift > 0); t++)
                    sum[(F * i + j) * T + t] += sign * (left[t] * right[t] + left[T + t] * right[F * T + t]);
            }
}

/* Subtract a · D⁻¹ · b from `pivot`, keeping three diagonals throughout. `factors` are those of D. */
static void eliminate(int64_t T, Bands pivot, Bands a, Bands factors, Bands b, double *memory)
{
    Bands x = bands_at(memset(memory, 0, 3 * BLOCK * T * sizeof(double)), T);
    add_blocks(T, x.upper, 1, factors.middle, b.upper, 0);
    add_blocks(T, x.middle, 1, factors.middle, b.middle, 0);
    add_blocks(T, x.middle, -1, factors.lower, x.upper, -1);
    add_blocks(T, x.lower, 1, factors.middle, b.lower, 0);
    add_blocks(T, x.lower, -1, factors.lower, x.middle, -1);
    add_blocks(T, x.middle, -1, factors.upper, x.lower, 1);
    add_blocks(T, x.upper, -1, factors.upper, x.middle, 1);

    add_blocks(T, pivot.lower, -1, a.middle, x.lower, 0);
    add_blocks(T, pivot.lower, -1, a.lower, x.middle, -1);
    add_blocks(T, pivot.middle, -1, a.lower, x.upper, -1);
    add_blocks(T, pivot.middle, -1, a.middle, x.middle, 0);
    add_blocks(T, pivot.middle, -1, a.upper, x.lower, 1);
    add_blocks(T, pivot.upper, -1, a.middle, x.upper, 0);
    add_blocks(T, pivot.upper, -1, a.upper, x.middle, 1);
}

typedef struct {
    double at[F][F];
} Block;

#define EACH(i) _Pragma("GCC unroll 8") for (int i = 0; i < F; i++)

static inline Block block_at(const double *x, int64_t T, int64_t t)
{
    Block block;
    EACH(i) EACH(j) block.at[i][j] = x[(F * i + j) * T + t];
    return block;
}

static inline Block times(const Block *x, const Block *y)
{
    Block product = {0};
    EACH(i) EACH(k) EACH(j) product.at[i][j] += x->at[i][k] * y->at[k][j];
    return product;
}

/* Gauss–Jordan elimination. The symmetric part of a pivot is positive, so no rows need be exchanged. */
static inline void invert(Block *x)
{
    EACH(k) {
        const double scale = 1 / x->at[k][k];
        x->at[k][k] = 1;
        EACH(j) x->at[k][j] *= scale;
        EACH(i) if (i != k) {
            const double factor = x->at[i][k];
            x->at[i][k] = 0;
            EACH(j) x->at[i][j] -= factor * x->at[k][j];
        }
    }
}

static inline void store(float *blocks, int64_t T, int64_t t, const Block *x)
{
    EACH(i) EACH(j) blocks[(F * i + j) * T + t] = x->at[i][j];
}

/* Block elimination in time. The middle factor is the inverted pivot; the others are that times their diagonal. */
static void factorise_line(const Matrix *A, Bands line, float *factors)
{
    const int64_t T = A->steps;
    for (int64_t f = 0; f < A->missing; f++)
        line.middle[(F + 1) * f * T] = 1;
    Block upper = {0};
    for (int64_t t = 0; t < T; t++) {
        Block lower = block_at(line.lower, T, t), x = block_at(line.middle, T, t), fill = times(&lower, &upper);
        EACH(i) EACH(j) x.at[i][j] -= fill.at[i][j];
        invert(&x);
        upper = block_at(line.upper, T, t);
        upper = times(&x, &upper), lower = times(&x, &lower);
        store(factors, T, t, &lower);
        store(factors + BLOCK * T, T, t, &x);
        store(factors + 2 * BLOCK * T, T, t, &upper);
    }
}

/* Diagonal ILU over the nodes. `factors` gets three blocks of histories for each node, and `work` has room for 15. */
int lines_factorise(const Matrix *A, float *factors, double *work)
{
    int64_t T = A->steps, size = 3 * BLOCK * T;
    for (int64_t node = 0; node < A->nodes; node++) {
        Bands pivot = entry_bands(A, A->diagonal[node], work);
        for (int64_t entry = A->indptr[node]; entry < A->diagonal[node]; entry++) {
            for (int64_t k = 0; k < size; k++)
                work[size + k] = factors[size * A->indices[entry] + k];
            Bands left = entry_bands(A, entry, work + 2 * size);
            Bands right = entry_bands(A, A->mirror[entry], work + 3 * size);
            eliminate(T, pivot, left, bands_at(work + size, T), right, work + 4 * size);
        }
        factorise_line(A, pivot, factors + size * node);
    }
    return 0;
}

static void solve_line(int64_t T, const float *restrict factors, const double *restrict load, double *restrict x)
{
    const float *middle = factors + BLOCK * T;
    EACH(i) for (int64_t t = 0; t < T; t++) {
        double sum = 0;
        EACH(j) sum += middle[(F * i + j) * T + t] * load[j * T + t];
        x[i * T + t] = sum;
    }
    for (int64_t way = 1; way >= -1; way -= 2) {
        const float *band = factors + BLOCK * T * (1 - way);
        double last[F] = {0}, sums[F];
        for (int64_t t = way > 0 ? 0 : T - 1; 0 <= t && t < T; t += way) {
            EACH(i) {
                sums[i] = x[i * T + t];
                EACH(j) sums[i] -= band[(F * i + j) * T + t] * last[j];
            }
            EACH(i) x[i * T + t] = last[i] = sums[i];
        }
    }
}

static inline void prefetch(const void *start, int64_t bytes)
{
    for (int64_t offset = 0; offset < bytes; offset += 64)
        __builtin_prefetch((const char *)start + offset);
}

/* Solve (D + L) D⁻¹ (D + U) x = load, where D holds the pivots. `work` has room for two lines. */
int lines_solve(const Matrix *A, const float *factors, const double *load, double *x, double *lines, double *work)
{
    int64_t T = A->steps, size = F * T, entries = size - A->missing, stride = 3 * BLOCK * T;
    for (int64_t node = 0; node < A->nodes; node++) {
        prefetch(factors + stride * node, stride * sizeof(float));
        to_line(A, load + node * entries, work);
        add_product(A, A->indptr[node], A->diagonal[node], -1, lines, work);
        solve_line(T, factors + stride * node, work, lines + node * size);
    }
    for (int64_t node = A->nodes - 1; node >= A->first_owned; node--) {
        double *line = lines + node * size;
        prefetch(factors + stride * node, stride * sizeof(float));
        add_product(A, A->diagonal[node] + 1, A->indptr[node + 1], -1, lines, memset(work, 0, size * sizeof(double)));
        solve_line(T, factors + stride * node, work, work + size);
        for (int64_t k = 0; k < size; k++)
            line[k] += work[size + k];
        if (node < A->end_owned)
            from_line(A, line, x + (node - A->first_owned) * entries);
    }
    return 0;
}

/* Find which nodes a CSR matrix over (node, slot) couples. `is_used` marks the shifts −1, 0 and 1 that occur between
 * each two stages. `seen` has −1 for each node on entry. */
int lines_pattern(int64_t nodes, int64_t slots, const int32_t *indptr, const int32_t *indices, int32_t *seen,
                  int32_t *node_indptr, int32_t *node_indices, int32_t (*is_used)[STAGES][3])
{
    const int32_t lacking = (STAGES - slots % STAGES) % STAGES;
    int32_t count = node_indptr[0] = 0;
    for (int64_t node = 0; node < nodes; node_indptr[++node] = count)
        for (int32_t slot = 0; slot < slots; slot++)
            for (int32_t entry = indptr[node * slots + slot]; entry < indptr[node * slots + slot + 1]; entry++) {
                const int32_t other = indices[entry] / (int32_t)slots, row = slot + lacking;
                const int32_t column = indices[entry] % (int32_t)slots + lacking, shift = column / STAGES - row / STAGES;
                if (-1 <= shift && shift <= 1)
                    is_used[row % STAGES][column % STAGES][shift + 1] = 1;
                if (seen[other] != node)
                    seen[other] = node, node_indices[count++] = other;
            }
    return 0;
}

/* Of a CSR matrix over (node, slot), add the entries that lie `offset` slots from the diagonal, in every `stride`-th row
 * from `first` on, to `values`. That has T numbers for each entry of A. */
int lines_spread(const Matrix *A, int64_t slots, const int32_t *indptr, const int32_t *indices, const double *data,
                 double factor, int64_t first, int64_t stride, int64_t offset, int64_t T, double *values)
{
    for (int64_t node = 0; node < A->nodes; node++)
        for (int64_t t = 0, slot = first; t < T; t++, slot += stride) {
            if (slot < 0 || slot + offset < 0 || slot + offset >= slots)
                continue;
            int64_t place = A->indptr[node];
            for (int32_t entry = indptr[node * slots + slot]; entry < indptr[node * slots + slot + 1]; entry++) {
                while ((A->indices[place] + 1) * slots <= indices[entry])
                    place++;
                if (A->indices[place] * slots + slot + offset == indices[entry])
                    values[place * T + t] += factor * data[entry];
            }
        }
    return 0;
}
