/* Greedy conditional selection of each point's neighbours, and its kriging weights from them.

   vecchia/selection.py explains the method, and holds the same steps in NumPy. A change here must
   be made there too. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __AVX512F__
#include <immintrin.h>
#define LANES 8
#else
#define LANES 4
#endif
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t words __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#define TILE 4 /* vectors of candidates whose sums stay in registers; see CANDIDATE_PADDING */
#define EACH_OF(n) _Pragma("GCC unroll 8") for (int t = 0; t < (n); t++)
#define INLINE static inline __attribute__((always_inline))
#define SHIFT (52 - PIECE_BITS)

/* A piecewise polynomial in the squared distance, as vecchia/table.py lays it out. */
struct table {
    const double *coefficients;
    int64_t first_piece;
};

/* One target's candidates, LANES in each entry. Covariances are given those that were chosen. */
struct candidates {
    int64_t size, dimension, most;
    lanes *axes; /* a row of coordinates for each dimension */
    lanes *to_nearest, *covariance, *variance, *floor, *preference;
    lanes *to_pivot;
    words *offsets; /* work space */
    lanes *factor; /* a partial Cholesky factor: `most` rows for one tile, then for the next */
};

/* A candidate that has just been chosen. */
struct pivot {
    const double *point, *earlier; /* its entries in the rows of the factor so far */
    int64_t rank;
    double to_nearest, scale, share;
};

/* In each lane, the highest score so far and the entry that has it. */
struct best {
    lanes score;
    words entry;
};

INLINE lanes where(words is_first, lanes first, lanes second)
{
    return (lanes)((is_first & (words)first) | (~is_first & (words)second));
}

/* c[k] gets coefficient k of each lane's piece, which lies at its offset in the table. */
INLINE void look_up(struct table table, const int64_t *offsets, lanes c[DEGREE + 1])
{
#if defined(__AVX512F__) && DEGREE == 5
    /* Transposing whole pieces takes a fraction of the time of six gathers. */
    __m512d pairs[2][4];
    EACH_OF(4) {
        __m512d one = _mm512_loadu_pd(table.coefficients + offsets[2 * t]);
        __m512d other = _mm512_loadu_pd(table.coefficients + offsets[2 * t + 1]);
        pairs[0][t] = _mm512_unpacklo_pd(one, other);
        pairs[1][t] = _mm512_unpackhi_pd(one, other);
    }
    EACH_OF(2) {
        const __m512d *p = pairs[t];
        __m512d even_low = _mm512_shuffle_f64x2(p[0], p[1], 0x88);
        __m512d even_high = _mm512_shuffle_f64x2(p[2], p[3], 0x88);
        __m512d odd_low = _mm512_shuffle_f64x2(p[0], p[1], 0xdd);
        __m512d odd_high = _mm512_shuffle_f64x2(p[2], p[3], 0xdd);
        c[t] = _mm512_shuffle_f64x2(even_low, even_high, 0x88);
        c[2 + t] = _mm512_shuffle_f64x2(odd_low, odd_high, 0x88);
        c[4 + t] = _mm512_shuffle_f64x2(even_low, even_high, 0xdd);
    }
#else
    EACH_OF(DEGREE + 1) {
        const double *p = table.coefficients + t;
        c[t] = (lanes){p[offsets[0]], p[offsets[1]], p[offsets[2]], p[offsets[3]]};
    }
#endif
}

/* Replace `size` entries of squared distances. In one loop, the look-ups would have to wait. */
INLINE void to_semivariograms(struct table table, int64_t size, lanes *values, words *offsets)
{
    const words one = (words)((lanes){0} + 1);
    for (int64_t j = 0; j < size; j++) {
        const words word = (words)values[j];
        const words piece = (word >> SHIFT) - table.first_piece;
        offsets[j] = (piece & (piece > 0)) * PIECE_SIZE;
        /* The place within the piece, by way of the mantissa of a number from 1 to 2. */
        values[j] = (lanes)((word & (((int64_t)1 << SHIFT) - 1)) << PIECE_BITS | one) - 1;
    }
    for (int64_t j = 0; j < size; j++) {
        lanes coefficients[DEGREE + 1];
        look_up(table, (const int64_t *)(offsets + j), coefficients);
        lanes value = coefficients[DEGREE];
        EACH_OF(DEGREE) value = value * values[j] + coefficients[DEGREE - 1 - t];
        values[j] = value;
    }
}

/* Replace `count` squared distances by their semivariograms. There is room for 8 zeros more. */
void evaluate(const double *coefficients, int64_t first_piece, int64_t count, lanes *values)
{
    enum { AT_ONCE = 64 };
    words offsets[AT_ONCE];
    const int64_t size = (count + LANES - 1) / LANES;
    for (int64_t j = 0; j < size; j += AT_ONCE)
        to_semivariograms((struct table){coefficients, first_piece},
                          size - j < AT_ONCE ? size - j : AT_ONCE, values + j, offsets);
}

/* The semivariogram from `point` to each candidate. */
static void semivariograms(struct table table, struct candidates c, const double *point,
                           lanes *result)
{
    for (int64_t j = 0; j < c.size; j++) {
        lanes squared_distance = {0};
        for (int64_t axis = 0; axis < c.dimension; axis++) {
            const lanes offset = c.axes[axis * c.size + j] - point[axis];
            squared_distance += offset * offset;
        }
        result[j] = squared_distance;
    }
    to_semivariograms(table, c.size, result, c.offsets);
}

/* A candidate's score is the variance that it would explain. */
INLINE void compare(struct candidates c, int64_t j, struct best *best)
{
    const lanes score = c.preference[j] * c.covariance[j] * c.covariance[j] / c.variance[j];
    const words is_better = (c.variance[j] > c.floor[j]) & (score > best->score);
    best->score = where(is_better, score, best->score);
    best->entry = (is_better & j) | (~is_better & best->entry);
}

/* The candidate with the highest score, or -1 if none is above 0. */
INLINE int64_t winner(struct best best)
{
    double highest = 0;
    EACH_OF(LANES) highest = best.score[t] > highest ? best.score[t] : highest;
    /* With masks, since a branch here could never be predicted. */
    const words numbers = (best.entry * LANES + 1) & (best.score == highest) & (best.score > 0);
    int64_t found = -1;
    EACH_OF(LANES) {
        const int64_t number = (numbers[t] - 1 + t) | -(numbers[t] == 0);
        found = number > found ? number : found;
    }
    return found;
}

INLINE double *factor_entry(struct candidates c, int64_t row, int64_t candidate)
{
    enum { WIDTH = TILE * LANES };
    return (double *)c.factor + (candidate / WIDTH * c.most + row) * WIDTH + candidate % WIDTH;
}

/* Add the pivot's row to the factor for `n` entries from j on, and condition those on it. */
INLINE void condition(struct candidates c, struct pivot pivot, int64_t j, int n, struct best *best)
{
    lanes (*rows)[TILE] = (lanes (*)[TILE])(c.factor + j * c.most);
    lanes even[TILE], odd[TILE]; /* two sums, so that neither waits for the last product */
    EACH_OF(n) {
        const lanes to_nearest = c.to_nearest[j + t];
        even[t] = (to_nearest - c.to_pivot[j + t]) + pivot.to_nearest * (1 - to_nearest);
        odd[t] = (lanes){0};
    }
    int64_t k = 0;
    for (; k + 1 < pivot.rank; k += 2) {
        EACH_OF(n) even[t] -= pivot.earlier[k] * rows[k][t];
        EACH_OF(n) odd[t] -= pivot.earlier[k + 1] * rows[k + 1][t];
    }
    if (k < pivot.rank) {
        EACH_OF(n) even[t] -= pivot.earlier[k] * rows[k][t];
    }
    EACH_OF(n) {
        const lanes entry = (even[t] + odd[t]) * pivot.scale;
        rows[pivot.rank][t] = entry;
        c.variance[j + t] -= entry * entry;
        c.covariance[j + t] -= pivot.share * entry;
        compare(c, j + t, best);
    }
}

/* Condition all candidates on the pivot, and return the one that is best then. */
static int64_t condition_all(struct table table, struct candidates c, struct pivot pivot)
{
    semivariograms(table, c, pivot.point, c.to_pivot);
    struct best best = {0};
    const int64_t tiles = (c.size + TILE - 1) / TILE;
    for (int64_t step = 0; step < tiles; step++) {
        /* To and fro, so that each pass starts with what the last has left in the cache. */
        const int64_t j = TILE * (pivot.rank % 2 ? tiles - 1 - step : step);
        if (j + TILE <= c.size)
            condition(c, pivot, j, TILE, &best);
        else
            condition(c, pivot, j, TILE / 2, &best);
    }
    return winner(best);
}

/* For each of `rows` targets, choose up to `most` of its `width` candidates, of which the first is
   the nearest; -1 stands for none. Row r of `chosen` and `weights` gets `sizes[r]` entries.

   `seen` holds a number for each point that is no target's of this call. `work` has room for
   (most + dimension + 7) rows of the padded width, and 2·most more; `index` for one such row and
   `most` more. */
void select_neighbours(int64_t dimension, const double *points, const double *preferences,
                       const double *coefficients, int64_t first_piece, double least_gain,
                       double variance_floor, int64_t rows, const int32_t *targets, int64_t width,
                       const int32_t *candidates, int64_t most, int32_t *sizes, int32_t *chosen,
                       double *weights, double *variances, double *shortfalls,
                       uint8_t *is_degenerate, int32_t *seen, lanes *work, int32_t *index)
{
    const struct table table = {coefficients, first_piece};
    for (int64_t r = 0; r < rows; r++) {
        const int32_t target = targets[r];
        const int32_t nearest = candidates[r * width];

        /* Each candidate once. The nearest, which can never be chosen again, pads the list. */
        int64_t count = 0;
        for (int64_t k = 0; k < width; k++) {
            const int32_t j = candidates[r * width + k];
            if (j >= 0) {
                index[count] = j;
                count += seen[j] != target;
                seen[j] = target;
            }
        }
        while (count % (TILE / 2 * LANES))
            index[count++] = nearest;

        const int64_t size = count / LANES;
        const struct candidates c = {
            .size = size, .dimension = dimension, .most = most,
            .to_nearest = work, .covariance = work + size, .variance = work + 2 * size,
            .floor = work + 3 * size, .preference = work + 4 * size, .to_pivot = work + 5 * size,
            .offsets = (words *)work + 6 * size, .axes = work + 7 * size,
            .factor = work + (7 + dimension) * size,
        };
        const double *to_nearest = (double *)c.to_nearest;
        const double *covariance = (double *)c.covariance, *variance = (double *)c.variance;
        double *floor = (double *)c.floor;
        double *explained = (double *)(c.factor + most * (size + TILE / 2)); /* the target's row */
        double *earlier = explained + most;
        int32_t *pivots = index + count;

        for (int64_t j = 0; j < count; j++) {
            for (int64_t axis = 0; axis < dimension; axis++)
                ((double *)c.axes)[axis * count + j] = points[dimension * index[j] + axis];
            ((double *)c.preference)[j] = preferences[index[j]];
            floor[j] = index[j] == nearest ? INFINITY : 0;
        }

        /* Condition on the nearest, in semivariograms, which keep their digits at short range. */
        semivariograms(table, c, points + dimension * nearest, c.to_nearest);
        semivariograms(table, c, points + dimension * target, c.to_pivot);
        const double own = c.to_pivot[0][0];
        struct best best = {0};
        for (int64_t j = 0; j < size; j++) {
            const lanes near = c.to_nearest[j];
            c.covariance[j] = (near - c.to_pivot[j]) + own * (1 - near);
            c.variance[j] = near * (2 - near);
            c.floor[j] += variance_floor * c.variance[j];
            compare(c, j, &best);
        }
        double left = own * (2 - own);
        const double least_left = variance_floor * left;

        int64_t rank = 0;
        for (int64_t j = winner(best); j >= 0 && rank + 1 < most && left > least_left; rank++) {
            const double scale = 1 / sqrt(variance[j]), diagonal = variance[j] * scale;
            const double share = covariance[j] * scale;
            if (share * share < least_gain * left)
                break;
            for (int64_t k = 0; k < rank; k++)
                earlier[k] = *factor_entry(c, k, j);
            floor[j] = INFINITY;
            left -= share * share;
            explained[rank] = share;
            pivots[rank] = j;
            const double *point = points + dimension * index[j];
            j = condition_all(table, c, (struct pivot){point, earlier, rank, to_nearest[j], scale, share});
            *factor_entry(c, rank, pivots[rank]) = diagonal;
        }

        double shortfall = 0;
        for (int64_t j = 0; j < count; j++)
            shortfall = fabs(covariance[j]) > shortfall ? fabs(covariance[j]) : shortfall;
        shortfalls[r] = shortfall;

        /* Back substitution gives the weights; the nearest gets what the others leave. */
        double *own_weights = weights + r * most + 1;
        double of_nearest = 1 - own;
        for (int64_t k = rank - 1; k >= 0; k--) {
            const double *column = factor_entry(c, 0, pivots[k]);
            const double weight = own_weights[k] = explained[k] / column[k * TILE * LANES];
            for (int64_t before = 0; before < k; before++)
                explained[before] -= column[before * TILE * LANES] * weight;
            of_nearest -= weight * (1 - to_nearest[pivots[k]]);
            chosen[r * most + 1 + k] = index[pivots[k]];
        }
        chosen[r * most] = nearest;
        weights[r * most] = of_nearest;
        sizes[r] = rank + 1;
        is_degenerate[r] = left <= least_left;
        variances[r] = fmax(fmax(left, least_left), 0);
    }
}
