/* Solves with A = P L D Lᵀ Pᵀ, for loads that are the rows of an array.

   L has a unit diagonal and is stored by columns without it. A load's entry i is unknown place[i].
   WIDTH loads are interleaved in x, so that each entry of L is fetched once for all of them. */

#include <stdint.h>

#define LANES (WIDTH < 4 ? WIDTH : 4)
#define PARTS (WIDTH / LANES)
#define EACH_PART _Pragma("GCC unroll 8") for (int p = 0; p < PARTS; p++)
#if WIDTH == 1
typedef double lanes;
#else
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#endif

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
__attribute__((target_clones("fma", "default")))
#endif
void solve(int64_t size, const int32_t *starts, const int32_t *rows, const double *entries,
           const double *inverse_diagonal, const int32_t *place, int64_t count,
           const double *loads, double *solutions, double (*x)[WIDTH])
{
    lanes (*y)[PARTS] = (lanes (*)[PARTS])x, own[PARTS];
    for (int64_t first = 0; first < count; first += WIDTH) {
        int used = count - first < WIDTH ? count - first : WIDTH;
        for (int64_t i = 0; i < size; i++)
            for (int k = 0; k < WIDTH; k++)
                x[place[i]][k] = k < used ? loads[(first + k) * size + i] : 0;
        for (int64_t j = 0; j < size; j++) {
            EACH_PART own[p] = y[j][p];
            for (int64_t at = starts[j], end = starts[j + 1]; at < end; at++) {
                double entry = entries[at];
                lanes *target = y[rows[at]];
                EACH_PART target[p] -= entry * own[p];
            }
        }
        for (int64_t j = size - 1; j >= 0; j--) {
            EACH_PART own[p] = inverse_diagonal[j] * y[j][p];
            for (int64_t at = starts[j + 1] - 1, end = starts[j]; at >= end; at--)
                EACH_PART own[p] -= entries[at] * y[rows[at]][p];
            EACH_PART y[j][p] = own[p];
        }
        for (int64_t i = 0; i < size; i++)
            for (int k = 0; k < used; k++)
                solutions[(first + k) * size + i] = x[place[i]][k];
    }
}
