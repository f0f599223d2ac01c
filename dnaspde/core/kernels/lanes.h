/* WIDTH vectors, interleaved so that one entry of all of them fills a few registers.

   A sparse solve is bound by fetching its matrix. Interleaved, each entry that is fetched serves
   WIDTH right-hand sides. An entry of all of them is `lanes[PARTS]`. */

#include <stdint.h>

#define LANES (WIDTH < 4 ? WIDTH : 4)
#define PARTS (WIDTH / LANES)
#define EACH_PART _Pragma("GCC unroll 8") for (int p = 0; p < PARTS; p++)

#if WIDTH == 1
typedef double lanes;
#else
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#endif
