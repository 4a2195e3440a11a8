// The kernel of `ChebyshevSums` (chebyshev.py): a sum of Chebyshev series in a few affine functions of the inputs.
#pragma once

#include "lanes.h"

#define PANNIER_RUNS_WIDE  // see cpu_fallback/native/wide.h

namespace pannier {

// Returns one series, and raises `reach` to the magnitude of its coordinates. The first coordinate's sums are taken by
// Clenshaw's recurrence, and `basis` is scratch for T_k of the others.
template <class V>
PANNIER_INLINE V chebyshev_series(const int* ints, const RealOf<V>* reals, Rows<V> inputs, Rows<V> basis, V& reach) {
  const int dimensions = ints[0], runs = ints[1], *rows = ints + 2, *counts = rows + dimensions;
  V leading = {}, total = {};
  for (int axis = 0, row = 0; axis < dimensions; ++axis) {
    V u = splat<V>(*reals++);
    for (int at = 0; at < dimensions; ++at) u += inputs[rows[at]] * *reals++;
    reach = greater(reach, magnitude(u));
    u = clamp(u, RealOf<V>(1));
    if (axis == 0) leading = u;
    V last = u, next = splat<V>(1);  // T_-1 = T_1
    for (int k = 0; axis && k < counts[axis]; ++k) {
      const V current = next;
      basis[row++] = current;
      next = (u + u) * current - last;
      last = current;
    }
  }
  // A run is the coefficients along the first axis. Its ints are its length, and its basis row on each other axis.
  ints = counts + dimensions;
  for (int run = 0; run < runs; ++run, reals += ints[0], ints += dimensions) {
    V last = {}, next = {};
    for (int k = ints[0] - 1; k > 0; --k) {
      const V current = next;
      next = (leading + leading) * current + (reals[k] - last);
      last = current;
    }
    V sum = leading * next + (reals[0] - last);
    for (int axis = 1; axis < dimensions; ++axis) sum *= basis[ints[axis]];
    total += sum;
  }
  return total;
}

// The ints begin with the number of series, and each series with the numbers of its ints and its reals.
template <class V>
PANNIER_INLINE void chebyshev_sums(const int* ints, const RealOf<V>* reals, Rows<V> inputs, Rows<V> outputs) {
  V total = {}, reach = {};
  for (int series = *ints++; series > 0; --series, reals += ints[1], ints += 2 + ints[0])
    total += chebyshev_series(ints + 2, reals, inputs, outputs.from(2), reach);
  outputs[0] = total;
  outputs[1] = reach;
}

}  // namespace pannier
