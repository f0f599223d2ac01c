/* The normals of core/random/streams.py, with the generator and the table's product in one loop.

   The words are those of NumPy's Philox and SFC64, which stand in where this cannot be compiled. */

#include <stdint.h>
#include <string.h>

/* Philox4x64-10 (Salmon, Moraes, Dror and Shaw 2011): the counter becomes four random words. */
static void philox(uint64_t counter[4], const uint64_t seed_key[2])
{
    uint64_t key[2] = {seed_key[0], seed_key[1]};
    for (int round = 0; round < 10; round++) {
        __uint128_t first = (__uint128_t)0xD2E7470EE14C6C93u * counter[0];
        __uint128_t second = (__uint128_t)0xCA5A826395121157u * counter[2];
        counter[0] = (uint64_t)(second >> 64) ^ counter[1] ^ key[0];
        counter[1] = (uint64_t)second;
        counter[2] = (uint64_t)(first >> 64) ^ counter[3] ^ key[1];
        counter[3] = (uint64_t)first;
        key[0] += 0x9E3779B97F4A7C15u;
        key[1] += 0xBB67AE8584CAA73Bu;
    }
}

struct sfc64 {
    uint64_t a, b, c, counter;
};

/* Doty-Humphrey's small fast chaotic generator. */
static inline uint64_t next_word(struct sfc64 *state)
{
    uint64_t word = state->a + state->b + state->counter++;
    state->a = state->b ^ (state->b >> 11);
    state->b = state->c + (state->c << 3);
    state->c = ((state->c << 24) | (state->c >> 40)) + word;
    return word;
}

/* For each sample, a row of `normals` with these stretches of the streams first_stream, … in turn.

   A word whose slot is `rectangles` or above needs the table of the tails. It is stored as it is,
   and its place is listed in `rare`, whose first entry becomes the number of places. */
void draw(const uint64_t *key, int64_t samples, const uint64_t *indices, int64_t first_stream,
          int64_t streams, const int64_t (*stretches)[2], const double *factors,
          int64_t rectangles, double *restrict normals, int64_t *restrict rare)
{
    int64_t filled = 0, rare_count = 0;
    for (int64_t sample = 0; sample < samples; sample++)
        for (int64_t stream = 0; stream < streams; stream++) {
            int64_t position = stretches[stream][0];
            const int64_t stop = stretches[stream][1];
            while (position < stop) {
                /* NumPy's Philox steps its counter before it is used. */
                const int64_t block = position / BLOCK;
                uint64_t words[4] = {block + 1, first_stream + stream, indices[sample], 0};
                philox(words, key);
                struct sfc64 state = {words[0], words[1], words[2], words[3]};
                for (int64_t skipped = block * BLOCK; skipped < position; skipped++)
                    next_word(&state);

                const int64_t end = (block + 1) * BLOCK < stop ? (block + 1) * BLOCK : stop;
                for (const int64_t last = filled + end - position; filled < last; filled++) {
                    const int64_t word = next_word(&state);
                    const int64_t slot = word & (SLOTS - 1);
                    normals[filled] = factors[slot] * (double)word;
                    if (__builtin_expect(slot >= rectangles, 0)) {
                        memcpy(normals + filled, &word, sizeof word);
                        rare[++rare_count] = filled;
                    }
                }
                position = end;
            }
        }
    rare[0] = rare_count;
}

/* For LANES samples at once: rows[slots[i]][k] ← sample k's normal at positions[i], which ascend.

   The samples' generators run side by side, in vector instructions. `rare` is as above. */
void draw_interleaved(const uint64_t *key, const uint64_t *indices, int64_t stream, int64_t count,
                      const int64_t *positions, const int32_t *slots, const double *factors,
                      int64_t rectangles, double (*restrict rows)[LANES], int64_t *restrict rare)
{
    uint64_t a[LANES], b[LANES], c[LANES], counter[LANES];
    int64_t words[LANES], next = -1, rare_count = 0;
    for (int64_t i = 0; i < count; i++) {
        const int64_t block = positions[i] / BLOCK;
        if (next <= block * BLOCK) {
            for (int k = 0; k < LANES; k++) {
                uint64_t seeds[4] = {block + 1, stream, indices[k], 0};
                philox(seeds, key);
                a[k] = seeds[0], b[k] = seeds[1], c[k] = seeds[2], counter[k] = seeds[3];
            }
            next = block * BLOCK;
        }
        for (; next <= positions[i]; next++)
            _Pragma("GCC unroll 1") for (int k = 0; k < LANES; k++) {
                struct sfc64 state = {a[k], b[k], c[k], counter[k]};
                words[k] = next_word(&state);
                a[k] = state.a, b[k] = state.b, c[k] = state.c, counter[k] = state.counter;
            }

        double *row = rows[slots[i]];
        int64_t has_rare = 0;
        _Pragma("GCC unroll 1") for (int k = 0; k < LANES; k++) {
            row[k] = factors[words[k] & (SLOTS - 1)] * (double)words[k];
            has_rare |= (words[k] & (SLOTS - 1)) >= rectangles;
        }
        if (__builtin_expect(has_rare, 0))
            for (int k = 0; k < LANES; k++)
                if ((words[k] & (SLOTS - 1)) >= rectangles) {
                    memcpy(row + k, words + k, sizeof *words);
                    rare[++rare_count] = (int64_t)slots[i] * LANES + k;
                }
    }
    rare[0] = rare_count;
}
