/* The loops of a search by distance, four doubles at a time. NaN marks what takes no part. */
#ifndef UB_DISTANCE_H
#define UB_DISTANCE_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>

#include "ub_filter.h"

/* Arrays of sums have room to be padded to a multiple of this. */
#define UB_BLOCK 16
#define UB_MOST_GROUPS 64

typedef double ub_lanes __attribute__((vector_size(32), aligned(8)));
typedef int64_t ub_lane_bits __attribute__((vector_size(32), aligned(8)));

#define UB_AT(values) (*(ub_lanes *)(values))
#define UB_ALL(x) ((ub_lanes){x, x, x, x})
#define UB_UNLESS(mask, x) ((ub_lanes)(~(ub_lane_bits)(mask) & (ub_lane_bits)(x)))
#define UB_LESSER(x, y) \
    ((ub_lanes)((ub_lane_bits)(y) ^ (((ub_lane_bits)(x) ^ (ub_lane_bits)(y)) & ((x) < (y)))))

#define UB_GAP_LOOP(GAP)                                                        \
    for (; i + 4 <= count; i += 4) {                                            \
        ub_lanes above = UB_AT(lows + i) - UB_ALL(to), gap = (GAP);             \
        if (squared) gap *= gap;                                                \
        else gap = UB_UNLESS(UB_ALL(-0.0), gap);                                \
        UB_AT(sums + i) = first ? gap : UB_AT(sums + i) + gap;                  \
    }

/* Add to each sum the gap between [low, high] and [from, to], or its square. */
UB_INLINE int ub_add_gaps_body(double *sums, const double *lows, const double *highs, size_t count,
                             double from, double to, int squared, int first) {
    size_t i = 0;
    if (lows == highs && from == to) {
        UB_GAP_LOOP(above)
    } else {
        UB_GAP_LOOP(UB_UNLESS(above < 0, above) +
                    UB_UNLESS(UB_AT(highs + i) > from, UB_ALL(from) - UB_AT(highs + i)))
    }
    for (; i < count; i++) {
        double gap = (lows[i] < to ? 0 : lows[i] - to) + (highs[i] > from ? 0 : from - highs[i]);
        sums[i] = (first ? 0 : sums[i]) + (squared ? gap * gap : gap);
    }
    return 0;
}
UB_KERNEL(int, ub_add_gaps,
          (double *sums, const double *lows, const double *highs, size_t count, double from,
           double to, int squared, int first),
          (sums, lows, highs, count, from, to, squared, first))

/* The same for points in a plane, in one pass. A page is seldom in the processor's cache. */
UB_INLINE int ub_plane_squares_body(double *sums, const double *xs, const double *ys, size_t count,
                                  double x, double y) {
    size_t i;
    for (i = 0; i < count && i < 512; i += 8) {
        __builtin_prefetch(xs + i);
        __builtin_prefetch(ys + i);
    }
    for (i = 0; i + 4 <= count; i += 4) {
        ub_lanes across = UB_AT(xs + i) - x, up = UB_AT(ys + i) - y;
        UB_AT(sums + i) = across * across + up * up;
    }
    for (; i < count; i++) sums[i] = (xs[i] - x) * (xs[i] - x) + (ys[i] - y) * (ys[i] - y);
    return 0;
}
UB_KERNEL(int, ub_plane_squares,
          (double *sums, const double *xs, const double *ys, size_t count, double x, double y),
          (sums, xs, ys, count, x, y))

static inline void ub_pad(double *sums, size_t count) {
    for (int i = 0; i < UB_BLOCK; i++) sums[count + i] = NAN;
}

/* The place of the first of the least padded sums, or -1 if none is at most `limit`. */
UB_INLINE ptrdiff_t ub_least_body(const double *sums, size_t count, double limit) {
    ub_lanes a = UB_ALL(INFINITY), b = a;
    for (size_t i = 0; i < count; i += 8) {
        a = UB_LESSER(UB_AT(sums + i), a);
        b = UB_LESSER(UB_AT(sums + i + 4), b);
    }
    a = UB_LESSER(a, b);
    double left = a[0] < a[1] ? a[0] : a[1], right = a[2] < a[3] ? a[2] : a[3];
    double least = left < right ? left : right;
    if (least > limit) return -1;
    /* A full pass without a branch is quicker than a search that ends at a random place. */
    ub_lanes found = UB_ALL(0.0), places = (ub_lanes){0, 1, 2, 3} - (double)count;
    for (size_t i = 0; i < count; i += 4, places += 4) {
        b = UB_UNLESS(UB_AT(sums + i) != least, places);
        found = UB_LESSER(b, found);
    }
    left = found[0] < found[1] ? found[0] : found[1];
    right = found[2] < found[3] ? found[2] : found[3];
    least = left < right ? left : right;
    return least < 0 ? (ptrdiff_t)least + (ptrdiff_t)count : -1;
}
UB_KERNEL(ptrdiff_t, ub_least, (const double *sums, size_t count, double limit),
          (sums, count, limit))

/* A value that at least k of the padded sums do not exceed, and usually few more; or infinity.
 * The sums are scattered into groups in turn, and it is the k-th of the groups' least. Near rows
 * lie side by side in a page, so they fall into different groups. */
UB_INLINE double ub_cutoff_body(const double *sums, size_t count, size_t k) {
    double least[UB_MOST_GROUPS], cutoff = INFINITY;
    if (k > UB_MOST_GROUPS * 3 / 4) return cutoff;
    size_t groups = (k + k / 3 + UB_BLOCK - 1) / UB_BLOCK * UB_BLOCK;
    for (size_t g = 0; g < groups; g += 8) {
        ub_lanes a = UB_ALL(INFINITY), b = a;
        for (size_t i = g; i < count; i += groups) {
            a = UB_LESSER(UB_AT(sums + i), a);
            b = UB_LESSER(UB_AT(sums + i + 4), b);
        }
        UB_AT(least + g) = a;
        UB_AT(least + g + 4) = b;
    }
    ub_lanes best = UB_ALL(INFINITY);
    for (size_t g = 0; g < groups; g += 4) {
        ub_lanes own = UB_AT(least + g);
        ub_lane_bits reached = {0, 0, 0, 0};
        for (size_t other = 0; other < groups; other++) reached -= own >= least[other];
        own = (ub_lanes)((ub_lane_bits)own | (reached < (int64_t)k)); /* all ones is a NaN */
        best = UB_LESSER(own, best);
    }
    for (int i = 0; i < 4; i++) cutoff = best[i] < cutoff ? best[i] : cutoff;
    return cutoff;
}
UB_KERNEL(double, ub_cutoff, (const double *sums, size_t count, size_t k), (sums, count, k))

#endif
