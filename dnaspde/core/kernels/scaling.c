/* The product of complex normals with real amplitudes, for grid/fft.py. */

#include <stdint.h>

/* Multiply pair i of each of `count` rows of `size` pairs by factors[i]. */
void scale_pairs(int64_t count, int64_t size, const double *restrict factors,
                 double (*restrict pairs)[2])
{
    for (int64_t row = 0; row < count; row++, pairs += size)
        for (int64_t i = 0; i < size; i++) {
            pairs[i][0] *= factors[i];
            pairs[i][1] *= factors[i];
        }
}
