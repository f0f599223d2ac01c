/* Solves with A = P L D Lᵀ Pᵀ, for loads that are the rows of an array. */

#include "lanes.h"

/* L has a unit diagonal and is stored by columns without it, in `starts`, `rows` and `entries`.
   A load's entry i is unknown place[i]. `work` has room for WIDTH interleaved loads. */
void solve(int64_t size, const int32_t *starts, const int32_t *rows, const double *entries,
           const double *inverse_diagonal, const int32_t *place, int64_t count,
           const double *loads, double *solutions, double (*work)[WIDTH])
{
    lanes (*y)[PARTS] = (lanes (*)[PARTS])work;
    lanes own[PARTS];
    for (int64_t first = 0; first < count; first += WIDTH) {
        int used = count - first < WIDTH ? count - first : WIDTH;
        for (int64_t i = 0; i < size; i++)
            for (int k = 0; k < WIDTH; k++)
                work[place[i]][k] = k < used ? loads[(first + k) * size + i] : 0;

        /* Forward substitution with L. */
        for (int64_t j = 0; j < size; j++) {
            EACH_PART own[p] = y[j][p];
            for (int64_t at = starts[j], end = starts[j + 1]; at < end; at++) {
                double entry = entries[at];
                lanes *target = y[rows[at]];
                EACH_PART target[p] -= entry * own[p];
            }
        }

        /* Back substitution with D Lᵀ. */
        for (int64_t j = size - 1; j >= 0; j--) {
            EACH_PART own[p] = inverse_diagonal[j] * y[j][p];
            for (int64_t at = starts[j + 1] - 1, end = starts[j]; at >= end; at--)
                EACH_PART own[p] -= entries[at] * y[rows[at]][p];
            EACH_PART y[j][p] = own[p];
        }

        for (int64_t i = 0; i < size; i++)
            for (int k = 0; k < used; k++)
                solutions[(first + k) * size + i] = work[place[i]][k];
    }
}
