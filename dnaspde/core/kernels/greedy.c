/* Greedy conditional selection of each point's neighbours, and its kriging weights from them.

   vecchia/selection.py explains the method, and holds the same steps in NumPy. A change here must
   be made there too. */

#include <math.h>
#include <stdint.h>
#include <string.h>

typedef double lanes __attribute__((vector_size(32), aligned(8), may_alias));
typedef int64_t bits __attribute__((may_alias));
#define LANES 4
#define TILE 4 /* vectors of candidates whose sums stay in registers; see CANDIDATE_PADDING */
#define EACH_OF_TILE _Pragma("GCC unroll 4") for (int t = 0; t < TILE; t++)

/* A piecewise polynomial in the squared distance, as vecchia/table.py lays it out. */
struct table {
    const double *coefficients;
    int64_t first_piece;
};

static inline double semivariogram(struct table table, double squared_distance)
{
    const int shift = 52 - PIECE_BITS;
    int64_t word;
    memcpy(&word, &squared_distance, sizeof word);
    int64_t piece = word >> shift;
    int64_t place = word & (((int64_t)1 << shift) - 1);
    piece = piece > table.first_piece ? piece - table.first_piece : 0;
    const double *c = table.coefficients + (DEGREE + 1) * piece;
    double t = (double)place * (1.0 / ((int64_t)1 << shift));
    double value = c[DEGREE];
    _Pragma("GCC unroll 8") for (int k = DEGREE - 1; k >= 0; k--)
        value = value * t + c[k];
    return value;
}

/* The semivariogram from `point` to `count` others, whose coordinates are the rows of `axes`. */
static void semivariograms(struct table table, int64_t dimension, const double *point,
                           const double *axes, int64_t count, double *restrict result)
{
    memset(result, 0, count * sizeof *result);
    for (int64_t axis = 0; axis < dimension; axis++) {
        const double *restrict along = axes + axis * count;
        const double centre = point[axis];
        for (int64_t j = 0; j < count; j++)
            result[j] += (along[j] - centre) * (along[j] - centre);
    }
    for (int64_t j = 0; j < count; j++)
        result[j] = semivariogram(table, result[j]);
}

/* column -= Σ factor[k][pivot] · factor[k], over the first `rank` rows of the factor. */
static void eliminate(const double *factor, int64_t rank, int64_t count, int64_t pivot,
                      double *column)
{
    for (int64_t j = 0; j < count; j += TILE * LANES) {
        lanes *result = (lanes *)(column + j);
        lanes even[TILE], odd[TILE]; /* two sums, so that neither waits for the last product */
        EACH_OF_TILE even[t] = result[t];
        EACH_OF_TILE odd[t] = (lanes){0};
        int64_t k = 0;
        for (; k + 1 < rank; k += 2) {
            const double *row = factor + k * count, *next = row + count;
            EACH_OF_TILE even[t] -= row[pivot] * ((const lanes *)(row + j))[t];
            EACH_OF_TILE odd[t] -= next[pivot] * ((const lanes *)(next + j))[t];
        }
        if (k < rank) {
            const double *row = factor + k * count;
            EACH_OF_TILE even[t] -= row[pivot] * ((const lanes *)(row + j))[t];
        }
        EACH_OF_TILE result[t] = even[t] + odd[t];
    }
}

/* The candidate that would explain the most variance. `scores` is work space. */
static int64_t best_candidate(int64_t count, const double *restrict covariance,
                              const double *restrict variance, const double *restrict floor,
                              const double *restrict preference, double *restrict scores)
{
    for (int64_t j = 0; j < count; j++) {
        double score = preference[j] * covariance[j] * covariance[j] / variance[j];
        scores[j] = variance[j] > floor[j] ? score : 0;
    }
    /* Doubles that are not negative are ordered as their bits are, and a maximum over integers
       may be vectorised. */
    const bits *ranks = (const bits *)scores;
    int64_t highest = 0;
    for (int64_t j = 0; j < count; j++)
        highest = ranks[j] > highest ? ranks[j] : highest;
    int64_t best = 0;
    while (ranks[best] != highest)
        best++;
    return highest > 0 ? best : -1;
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
                       uint8_t *is_degenerate, int32_t *seen, double *work, int32_t *index)
{
    const struct table table = {coefficients, first_piece};
    for (int64_t r = 0; r < rows; r++) {
        const int32_t target = targets[r];
        const int32_t nearest = candidates[r * width];

        /* Each candidate once. The nearest, which can never be chosen again, pads the list. */
        int64_t count = 0;
        for (int64_t k = 0; k < width; k++) {
            int32_t j = candidates[r * width + k];
            if (j >= 0 && seen[j] != target) {
                seen[j] = target;
                index[count++] = j;
            }
        }
        while (count % (TILE * LANES))
            index[count++] = nearest;

        double *restrict to_nearest = work;
        double *restrict covariance = to_nearest + count; /* with the target, given the chosen */
        double *restrict variance = covariance + count;   /* given the chosen */
        double *restrict floor = variance + count;
        double *restrict preference = floor + count;
        double *restrict scores = preference + count;
        double *restrict axes = scores + count;
        double *restrict factor = axes + dimension * count;
        double *restrict explained = factor + most * count; /* the target's row of the factor */
        int32_t *pivots = index + count;

        for (int64_t axis = 0; axis < dimension; axis++)
            for (int64_t j = 0; j < count; j++)
                axes[axis * count + j] = points[dimension * index[j] + axis];

        /* Condition on the nearest, in semivariograms, which keep their digits at short range. */
        semivariograms(table, dimension, points + dimension * nearest, axes, count, to_nearest);
        semivariograms(table, dimension, points + dimension * target, axes, count, covariance);
        const double own = covariance[0];
        for (int64_t j = 0; j < count; j++) {
            covariance[j] = (to_nearest[j] - covariance[j]) + own * (1 - to_nearest[j]);
            variance[j] = to_nearest[j] * (2 - to_nearest[j]);
            floor[j] = index[j] == nearest ? INFINITY : variance_floor * variance[j];
            preference[j] = preferences[index[j]];
        }
        double left = own * (2 - own);
        const double least_left = variance_floor * left;

        int64_t rank = 0;
        while (rank + 1 < most && left > least_left) {
            int64_t pivot = best_candidate(count, covariance, variance, floor, preference, scores);
            if (pivot < 0)
                break;
            const double scale = 1 / sqrt(variance[pivot]);
            const double share = covariance[pivot] * scale;
            if (share * share < least_gain * left)
                break;

            double *restrict column = factor + rank * count;
            const double theirs = to_nearest[pivot];
            semivariograms(table, dimension, points + dimension * index[pivot], axes, count, column);
            for (int64_t j = 0; j < count; j++)
                column[j] = (to_nearest[j] - column[j]) + theirs * (1 - to_nearest[j]);
            eliminate(factor, rank, count, pivot, column);
            column[pivot] = variance[pivot];
            for (int64_t j = 0; j < count; j++) {
                column[j] *= scale;
                variance[j] -= column[j] * column[j];
                covariance[j] -= share * column[j];
            }
            floor[pivot] = INFINITY;
            left -= share * share;
            explained[rank] = share;
            pivots[rank++] = pivot;
        }

        double shortfall = 0;
        for (int64_t j = 0; j < count; j++)
            shortfall = fabs(covariance[j]) > shortfall ? fabs(covariance[j]) : shortfall;
        shortfalls[r] = shortfall;

        /* Back substitution gives the weights; the nearest gets what the others leave. */
        double *own_weights = weights + r * most + 1;
        double of_nearest = 1 - own;
        for (int64_t k = rank - 1; k >= 0; k--) {
            double sum = explained[k];
            for (int64_t later = k + 1; later < rank; later++)
                sum -= factor[k * count + pivots[later]] * own_weights[later];
            own_weights[k] = sum / factor[k * count + pivots[k]];
            of_nearest -= own_weights[k] * (1 - to_nearest[pivots[k]]);
            chosen[r * most + 1 + k] = index[pivots[k]];
        }
        chosen[r * most] = nearest;
        weights[r * most] = of_nearest;
        sizes[r] = rank + 1;
        is_degenerate[r] = left <= least_left;
        variances[r] = fmax(fmax(left, least_left), 0);
    }
}
