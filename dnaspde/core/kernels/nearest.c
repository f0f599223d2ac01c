/* Searches among points in DIMENSION dimensions: the nearest ones, and those within a radius.

   vecchia/nearest.py and vecchia/thinning.py call them, and hold stand-ins from SciPy. */

#include <math.h>
#include <stdint.h>
#include <string.h>
#ifdef __AVX512VL__
#include <immintrin.h>
#endif

typedef int64_t word __attribute__((may_alias));

#define EACH_AXIS _Pragma("GCC unroll 4") for (int a = 0; a < DIMENSION; a++)

static inline double squared_distance(const double *x, const double *y)
{
    double sum = 0;
    EACH_AXIS sum += (x[a] - y[a]) * (x[a] - y[a]);
    return sum;
}

/* A k-d tree that is cut at midpoints. */

struct point {
    double x[DIMENSION];
    int64_t index;
};

struct node {
    double low[DIMENSION], high[DIMENSION];
    int32_t start, stop;
    int64_t second; /* 0 for a leaf. The first child follows its parent. */
};

/* Make a node of these points and all below it, and return the next free one. */
static int64_t split(struct node *nodes, int64_t at, struct point *points, int32_t start,
                     int32_t stop, struct point *spare)
{
    struct node node = {.start = start, .stop = stop};
    EACH_AXIS node.low[a] = node.high[a] = points[start].x[a];
    for (int32_t i = start; i < stop; i++)
        EACH_AXIS {
            node.low[a] = points[i].x[a] < node.low[a] ? points[i].x[a] : node.low[a];
            node.high[a] = points[i].x[a] > node.high[a] ? points[i].x[a] : node.high[a];
        }
    int axis = 0;
    EACH_AXIS axis = node.high[a] - node.low[a] > node.high[axis] - node.low[axis] ? a : axis;
    const double cut = (node.low[axis] + node.high[axis]) / 2;
    nodes[at] = node;
    if (stop - start <= LEAF_SIZE || !(node.low[axis] < cut))
        return at + 1;

    int32_t below = start, above = 0;
    for (int32_t i = start; i < stop; i++) {
        const struct point point = points[i];
        points[below] = spare[above] = point;
        below += point.x[axis] < cut;
        above += point.x[axis] >= cut;
    }
    memcpy(points + below, spare, above * sizeof *spare);
    nodes[at].second = split(nodes, at + 1, points, start, below, spare);
    return split(nodes, nodes[at].second, points, below, stop, spare);
}

/* Fill `axes`, which has a row for each, and `indices` in the order of the leaves. `nodes` has room
   for twice the points, and `used` gets the number that it takes. `work` holds the points twice. */
void build(int64_t count, const double (*x)[DIMENSION], double *axes, int32_t *indices,
           struct node *nodes, int64_t *used, struct point *work)
{
    for (int64_t i = 0; i < count; i++) {
        EACH_AXIS work[i].x[a] = x[i][a];
        work[i].index = i;
    }
    *used = split(nodes, 0, work, 0, count, work + count);
    for (int64_t i = 0; i < count; i++) {
        EACH_AXIS axes[a * count + i] = work[i].x[a];
        indices[i] = work[i].index;
    }
}

struct tree {
    const struct node *nodes;
    int64_t size;
    const double *axes;
    const int32_t *indices;
};

/* One search: all points before `stop` that lie within `bound`, which tightens as they come. */
struct search {
    struct tree tree;
    const double *x;
    int64_t stop, wanted, found;
    double bound; /* squared, as are the distances */
    double *distances;
    int32_t *indices;
};

static inline int64_t count_within(const double *distances, int64_t count, double bound)
{
    int64_t within = 0;
    for (int64_t i = 0; i < count; i++)
        within += distances[i] <= bound;
    return within;
}

/* Keep the `wanted` nearest. Counting is vectorised, so a bisection beats a quickselect. */
static void keep_nearest(struct search *s)
{
    /* Doubles that are not negative are ordered as their bits are, and those are vectorised. */
    union { int64_t bits; double value; } least = {INT64_MAX}, greatest = {0};
    for (int64_t i = 0; i < s->found; i++) {
        const int64_t bits = ((const word *)s->distances)[i];
        least.bits = bits < least.bits ? bits : least.bits;
        greatest.bits = bits > greatest.bits ? bits : greatest.bits;
    }
    double low = least.value, high = greatest.value;
    int64_t within = count_within(s->distances, s->found, low), nearer = 0;
    if (within >= s->wanted) {
        high = low;
        low = -1;
    } else {
        nearer = within;
        within = s->found;
    }
    /* Fewer than wanted lie within `low`, and at least as many within `high`. */
    for (double middle; within > s->wanted && low >= 0;) {
        middle = (low + high) / 2;
        if (!(low < middle && middle < high))
            break;
        const int64_t count = count_within(s->distances, s->found, middle);
        if (count < s->wanted)
            low = middle, nearer = count;
        else
            high = middle, within = count;
    }
    int64_t kept = 0, places = s->wanted - nearer; /* for those beyond `low`, which may tie */
    for (int64_t i = 0; i < s->found; i++) {
        const double distance = s->distances[i];
        const int takes_place = (distance > low) & (distance <= high) & (places > 0);
        s->distances[kept] = distance;
        s->indices[kept] = s->indices[i];
        kept += (distance <= low) | takes_place;
        places -= takes_place;
    }
    s->bound = high;
    s->found = kept;
}

static inline double squared_gap(const struct node *node, const double *x)
{
    double sum = 0;
    EACH_AXIS {
        double nearest = x[a] < node->low[a] ? node->low[a] : x[a];
        nearest = nearest > node->high[a] ? node->high[a] : nearest;
        sum += (nearest - x[a]) * (nearest - x[a]);
    }
    return sum;
}

/* Add those of the tree's points from `start` up to `stop` that the search wants. */
static inline void scan(struct search *s, int32_t start, int32_t stop)
{
    const struct search own = *s; /* a copy, which the stores below cannot change */
    const struct tree tree = own.tree;
    int64_t found = own.found;
#ifdef __AVX512VL__
    __m512d x[DIMENSION];
    EACH_AXIS x[a] = _mm512_set1_pd(own.x[a]);
    for (int32_t i = start; i < stop; i += 8) {
        __mmask8 taken = stop - i < 8 ? (1 << (stop - i)) - 1 : 255;
        const __m256i indices = _mm256_maskz_loadu_epi32(taken, tree.indices + i);
        __m512d distances = {0};
        EACH_AXIS {
            const __m512d offsets = _mm512_maskz_loadu_pd(taken, tree.axes + a * tree.size + i) - x[a];
            distances += offsets * offsets;
        }
        taken &= _mm256_cmplt_epi32_mask(indices, _mm256_set1_epi32(own.stop));
        taken &= _mm512_cmple_pd_mask(distances, _mm512_set1_pd(own.bound));
        _mm512_storeu_pd(own.distances + found, _mm512_maskz_compress_pd(taken, distances));
        _mm256_storeu_epi32(own.indices + found, _mm256_maskz_compress_epi32(taken, indices));
        found += __builtin_popcount(taken);
    }
#else
    for (int32_t i = start; i < stop; i++) {
        double point[DIMENSION];
        EACH_AXIS point[a] = tree.axes[a * tree.size + i];
        const double distance = own.distances[found] = squared_distance(point, own.x);
        own.indices[found] = tree.indices[i];
        found += (distance <= own.bound) & (tree.indices[i] < own.stop);
    }
#endif
    s->found = found;
}

static void visit(struct search *s, const struct node *node)
{
    if (node->second) {
        const struct node *children[] = {node + 1, s->tree.nodes + node->second};
        const double gaps[] = {squared_gap(children[0], s->x), squared_gap(children[1], s->x)};
        const int near = gaps[1] < gaps[0];
        if (gaps[near] <= s->bound)
            visit(s, children[near]);
        if (gaps[!near] <= s->bound)
            visit(s, children[!near]);
        return;
    }
    /* A leaf is larger than LEAF_SIZE only if its points all but coincide. */
    for (int32_t start = node->start; start < node->stop; start += LEAF_SIZE) {
        scan(s, start, start + LEAF_SIZE < node->stop ? start + LEAF_SIZE : node->stop);
        if (s->found >= 2 * s->wanted)
            keep_nearest(s);
    }
}

/* For each of `count` places, the `wanted` nearest of the points before `stop`, of which there are
   as many. Row i of `table` gets those before `limits[i]`, with the nearest first, and then -1.
   `reaches` gets the distance of the last. The work arrays hold 2·(wanted + LEAF_SIZE) entries. */
void find_nearest(const struct node *nodes, int64_t size, const double *axes,
                  const int32_t *of_leaves, int64_t stop, int64_t wanted, int64_t count,
                  const double (*places)[DIMENSION], const int32_t *limits, int32_t *table,
                  double *reaches, double *distances, int32_t *indices)
{
    const struct tree tree = {nodes, size, axes, of_leaves};
    const double margin = 1 + 1.5 / sqrt(wanted); /* of the reach: enough for most next places */
    for (int64_t i = 0; i < count; i++) {
        const double guess = i && wanted > 1 ? margin * reaches[i - 1] : INFINITY;
        struct search s = {tree, places[i], stop, wanted, 0, guess * guess, distances, indices};
        visit(&s, nodes);
        if (s.found < wanted) {
            s.found = 0;
            s.bound = INFINITY;
            visit(&s, nodes);
        }
        keep_nearest(&s);

        int64_t kept = 0, nearest = 0, least = INT64_MAX, greatest = 0;
        for (int64_t k = 0; k < wanted; k++) {
            const int64_t bits = ((const word *)distances)[k];
            const int is_kept = indices[k] < limits[i], is_nearer = is_kept & (bits < least);
            greatest = bits > greatest ? bits : greatest;
            least = is_nearer ? bits : least;
            nearest = is_nearer ? kept : nearest;
            indices[kept] = indices[k];
            kept += is_kept;
        }
        memcpy(reaches + i, &greatest, sizeof greatest);
        reaches[i] = sqrt(reaches[i]);
        int32_t *row = table + i * wanted;
        for (int64_t k = 0; k < wanted; k++)
            row[k] = k < kept ? indices[k] : -1;
        if (kept) {
            row[nearest] = indices[0];
            row[0] = indices[nearest];
        }
    }
}

/* Thinning, by a hash table of the cells that are two radii wide. */

enum state { OPEN, TAKEN, DROPPED };

static inline uint64_t hash_of(const int64_t *cell)
{
    uint64_t key = 0;
    EACH_AXIS key = (key + cell[a]) * 0x9E3779B97F4A7C15u;
    return key >> 32;
}

/* What the points in the table make of x: one that is taken drops it, and an open one delays it. */
static enum state verdict(const double (*points)[DIMENSION], const int8_t *states, double radius,
                          const int32_t *firsts, uint64_t mask, const int32_t *nexts,
                          const double *x)
{
    const double per_cell = 0.5 / radius;
    int64_t low[DIMENSION], high[DIMENSION], cell[DIMENSION];
    EACH_AXIS {
        cell[a] = low[a] = floor((x[a] - radius) * per_cell);
        high[a] = floor((x[a] + radius) * per_cell);
    }
    enum state result = TAKEN;
    for (int axis = 0; axis < DIMENSION;) {
        for (int32_t j = firsts[hash_of(cell) & mask]; j >= 0; j = nexts[j])
            if (squared_distance(points[j], x) < radius * radius) {
                if (states[j] == TAKEN)
                    return DROPPED;
                result = OPEN;
            }
        for (axis = 0; axis < DIMENSION && ++cell[axis] > high[axis]; axis++)
            cell[axis] = low[axis];
    }
    return result;
}

/* Decide each own point in turn, if those before it allow. `firsts` is -1, and has 2^k entries. */
void thin(int64_t count, const double (*points)[DIMENSION], int8_t *states, const uint8_t *is_own,
          double radius, int64_t table_size, int32_t *firsts, int32_t *nexts)
{
    for (int64_t i = 0; i < count; i++) {
        if (states[i] == OPEN && is_own[i])
            states[i] = verdict(points, states, radius, firsts, table_size - 1, nexts, points[i]);
        if (states[i] == DROPPED)
            continue;
        int64_t cell[DIMENSION];
        EACH_AXIS cell[a] = floor(points[i][a] * (0.5 / radius));
        int32_t *first = firsts + (hash_of(cell) & (table_size - 1));
        nexts[i] = *first;
        *first = i;
    }
}
