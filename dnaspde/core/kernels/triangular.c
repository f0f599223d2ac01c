/* Solves with I - B, where B is sparse and strictly lower triangular, for WIDTH vectors at once.

   B is stored by rows, in `starts`, `columns` and `weights`. `work` holds the vectors interleaved.
   vecchia/triangular.py holds the same steps in SciPy. */

#include "lanes.h"

typedef double (*interleaved)[WIDTH];
enum { TILE = 8 }; /* entries of a row in a cache line, which is then used in one go */

/* Add entry i of each of `count` rows of length `size` to work[slots[i]]. */
void add_rows(int64_t count, int64_t size, const double *rows, const int32_t *slots,
              interleaved work)
{
    for (int64_t first = 0; first < size; first += TILE) {
        int64_t last = first + TILE < size ? first + TILE : size;
        for (int k = 0; k < count; k++)
            for (int64_t i = first; i < last; i++)
                work[slots[i]][k] += rows[k * size + i];
    }
}

/* Set entry i of each of `count` rows of length `size` to work[slots[i]]. */
void take_rows(int64_t count, int64_t size, double *rows, const int32_t *slots, interleaved work)
{
    for (int64_t first = 0; first < size; first += TILE) {
        int64_t last = first + TILE < size ? first + TILE : size;
        for (int k = 0; k < count; k++)
            for (int64_t i = first; i < last; i++)
                rows[k * size + i] = work[slots[i]][k];
    }
}

/* x_i ← scale_i x_i + Σ b_ij x_j, for i from `first` up to `last`. */
void forward(int64_t first, int64_t last, const int64_t *starts, const int32_t *columns,
             const double *weights, const double *scales, interleaved work)
{
    lanes (*x)[PARTS] = (lanes (*)[PARTS])work;
    lanes even[PARTS], odd[PARTS]; /* two sums, so that neither waits for the last product */
    for (int64_t i = first; i < last; i++) {
        EACH_PART even[p] = scales[i] * x[i][p];
        EACH_PART odd[p] = (lanes){0};
        int64_t at = starts[i], end = starts[i + 1];
        for (; at + 1 < end; at += 2) {
            EACH_PART even[p] += weights[at] * x[columns[at]][p];
            EACH_PART odd[p] += weights[at + 1] * x[columns[at + 1]][p];
        }
        if (at < end)
            EACH_PART even[p] += weights[at] * x[columns[at]][p];
        EACH_PART x[i][p] = even[p] + odd[p];
    }
}

/* The transpose of `forward`. Rows of zeros, which a unit vector mostly meets, are skipped. */
void backward(int64_t first, int64_t last, const int64_t *starts, const int32_t *columns,
              const double *weights, const double *scales, interleaved work)
{
    lanes (*x)[PARTS] = (lanes (*)[PARTS])work;
    lanes own[PARTS];
    for (int64_t i = last - 1; i >= first; i--) {
        int is_used = 0;
        for (int k = 0; k < WIDTH; k++)
            is_used |= work[i][k] != 0;
        if (!is_used)
            continue;
        EACH_PART own[p] = x[i][p];
        for (int64_t at = starts[i], end = starts[i + 1]; at < end; at++) {
            const double weight = weights[at];
            lanes *target = x[columns[at]];
            EACH_PART target[p] += weight * own[p];
        }
        EACH_PART x[i][p] = scales[i] * own[p];
    }
}

/* sums += F z, for `count` columns of a matrix F that is stored by columns. */
void add_columns(int64_t count, const int64_t *starts, const int32_t *rows, const double *weights,
                 interleaved z, interleaved sums)
{
    lanes own[PARTS];
    for (int64_t j = 0; j < count; j++) {
        EACH_PART own[p] = ((lanes *)z[j])[p];
        for (int64_t at = starts[j], end = starts[j + 1]; at < end; at++) {
            const double weight = weights[at];
            lanes *target = (lanes *)sums[rows[at]];
            EACH_PART target[p] += weight * own[p];
        }
    }
}

/* For each row i in the order of `visit`: keys[i] ← the largest of its own and its columns' keys. */
void propagate_max(int64_t count, const int32_t *visit, const int64_t *starts,
                   const int32_t *columns, int64_t *keys)
{
    for (int64_t k = 0; k < count; k++) {
        const int32_t i = visit[k];
        int64_t largest = keys[i];
        for (int64_t at = starts[i]; at < starts[i + 1]; at++)
            largest = keys[columns[at]] > largest ? keys[columns[at]] : largest;
        keys[i] = largest;
    }
}

/* Give `wave` to each row in the order of `visit` whose columns from its cursor on all have one. */
void settle(int64_t count, const int32_t *visit, int64_t *cursors, const int64_t *ends,
            const int32_t *columns, int32_t *waves, int64_t wave)
{
    for (int64_t k = 0; k < count; k++) {
        const int32_t i = visit[k];
        int64_t at = cursors[i];
        while (at < ends[i] && waves[columns[at]] >= 0)
            at++;
        cursors[i] = at;
        if (at == ends[i])
            waves[i] = wave;
    }
}
