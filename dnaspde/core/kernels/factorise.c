/* A = L D Lᵀ, row by row, for a sparse symmetric positive definite A (Liu 1990; Davis 2006).

   A's lower triangle is given by rows, in `a_starts`, `a_columns` and `a_entries`. L is stored as in
   cholesky.c. Row i of L has an entry in each column that lies on a path of the elimination tree
   from one of A's entries in that row up to i. */

#include <stdint.h>

/* Find each column's parent in the tree, and count its entries. `seen_by` is work space. */
void analyse(int64_t size, const int32_t *a_starts, const int32_t *a_columns, int32_t *parents,
             int64_t *counts, int32_t *seen_by)
{
    for (int32_t i = 0; i < size; i++) {
        parents[i] = -1;
        counts[i] = 0;
        seen_by[i] = i;
        for (int32_t at = a_starts[i]; at < a_starts[i + 1]; at++)
            for (int32_t j = a_columns[at]; seen_by[j] != i; j = parents[j]) {
                seen_by[j] = i;
                counts[j]++;
                if (parents[j] < 0)
                    parents[j] = i;
            }
    }
}

/* List the columns of row i at the end of `list`, each before its parent. Returns where they begin. */
static int64_t list_columns(int64_t size, int32_t i, const int32_t *a_starts,
                            const int32_t *a_columns, const int32_t *parents, int32_t *seen_by,
                            int32_t *list)
{
    int64_t first = size;
    seen_by[i] = i;
    for (int32_t at = a_starts[i]; at < a_starts[i + 1]; at++) {
        int64_t path_length = 0;
        for (int32_t j = a_columns[at]; seen_by[j] != i; j = parents[j]) {
            seen_by[j] = i;
            list[path_length++] = j;
        }
        while (path_length > 0)
            list[--first] = list[--path_length];
    }
    return first;
}

/* Fill `rows`, `entries` and `inverse_diagonal`. `ends` must come as a copy of `starts`, and `row`
   as zeros. They, `seen_by` and `list` are work space. */
void factorise(int64_t size, const int32_t *a_starts, const int32_t *a_columns,
               const double *a_entries, const int32_t *parents, const int32_t *starts,
               int32_t *restrict rows, double *restrict entries, double *inverse_diagonal,
               int32_t *ends, double *restrict row, int32_t *seen_by, int32_t *list)
{
    for (int32_t i = 0; i < size; i++) {
        for (int32_t at = a_starts[i]; at < a_starts[i + 1]; at++)
            row[a_columns[at]] = a_entries[at];
        double pivot = row[i];
        row[i] = 0;
        int64_t place = list_columns(size, i, a_starts, a_columns, parents, seen_by, list);
        for (; place < size; place++) {
            const int32_t j = list[place], start = starts[j], end = ends[j]++;
            const double value = row[j];
            row[j] = 0;

            /* Most of the work is in a separator, where a column ends in consecutive rows. */
            int32_t at = start;
            for (; at < end && rows[end - 1] - rows[at] != end - 1 - at; at++)
                row[rows[at]] -= entries[at] * value;
            const int64_t offset = at < end ? rows[at] - at : 0;
            for (; at < end; at++)
                row[offset + at] -= entries[at] * value;

            rows[end] = i;
            entries[end] = value * inverse_diagonal[j];
            pivot -= entries[end] * value;
        }
        inverse_diagonal[i] = 1 / pivot;
    }
}
