// The kernel of `ChebyshevSums` (chebyshev.py): a sum of Chebyshev series in a few affine functions of the inputs.
#pragma once

#include "lanes.h"

#define PANNIER_RUNS_WIDE  // see cpu_fallback/native/wide.h

namespace pannier {

// The outputs are the sum, and the largest magnitude of any coordinate. The scratch rows hold T_k of each coordinate.
template <class V>
PANNIER_INLINE void chebyshev_sums(const int* ints, const RealOf<V>* reals, Rows<V> inputs, Rows<V> outputs) {
  using Real = RealOf<V>;
  const Rows<V> basis = outputs.from(2);
  V total = {}, reach = {};
  for (int series = *ints++; series > 0; --series) {
    const int dimensions = ints[0], runs = ints[1], *rows = ints + 2, *counts = rows + dimensions;
    for (int axis = 0, first = 0; axis < dimensions; first += counts[axis++]) {
      V u = splat<V>(*reals++);
      for (int at = 0; at < dimensions; ++at) u += inputs[rows[at]] * *reals++;
      reach = greater(reach, magnitude(u));
      u = clamp(u, Real(1));
      V last = u, next = splat<V>(1);  // T_-1 = T_1
      for (int k = 0; k < counts[axis]; ++k) {
        const V current = next;
        basis[first + k] = current;
        next = (u + u) * current - last;
        last = current;
      }
    }
    // A run is the coefficients along the first axis. Its ints are its length, and its basis row on each other axis.
    ints = counts + dimensions;
    for (int run = 0; run < runs; ++run, ints += dimensions) {
      V sum = {};
      for (int k = 0; k < ints[0]; ++k) sum += basis[k] * *reals++;
      for (int axis = 1; axis < dimensions; ++axis) sum *= basis[ints[axis]];
      total += sum;
    }
  }
  outputs[0] = total;
  outputs[1] = reach;
}

}  // namespace pannier
