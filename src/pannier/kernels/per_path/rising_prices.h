// The price given everything but z, at a quadrature node, of a few terms whose sum rises with z.
#pragma once

#include "elementary.h"

namespace pannier {

// Reads `RisingPrices.packed`. The outputs are each strike's price, the size of its ingredients, and its crossing.
// A crossing that Newton's method has not settled on is reported as far away.
template <class V>
PANNIER_INLINE void rising_prices(const int* ints, const RealOf<V>* reals, Rows<V> node, Rows<V> outputs) {
  using Real = RealOf<V>;
  constexpr Real farthest = 40, unsettled = Real(1e30);
  const int count = ints[0], strikes = ints[1], digital = ints[2];
  const Real side = Real(ints[3]), *levels = reals, *slopes = levels + count, *columns = slopes + count;
  const Rows<V> terms = outputs.from(3 * strikes);
  for (int k = 0; k < count; ++k) {
    V move = {};
    for (int j = 0; j < count - 1; ++j) move += node[j] * columns[k * (count - 1) + j];
    terms[k] = exponential(move) * levels[k];
  }
  for (int s = 0; s < strikes; ++s) {
    const Real strike = columns[count * (count - 1) + s];
    V z = {};
    MaskOf<V> moving = z == z;
    for (int iteration = 0; iteration < 30 && Lanes<V>::any(moving); ++iteration) {
      V longs = splat<V>(greater(-strike, Real(0))), shorts = splat<V>(greater(strike, Real(0)));
      V long_slope = {}, short_slope = {};
      for (int k = 0; k < count; ++k) {
        const V value = terms[k] * exponential((z - slopes[k] * Real(0.5)) * slopes[k]);
        if (slopes[k] > 0) longs += value, long_slope += value * slopes[k];
        else shorts -= value, short_slope -= value * slopes[k];
      }
      const V step = logarithm(longs / shorts) / (long_slope / longs - short_slope / shorts);
      const V next = moving ? clamp(z - step, farthest) : z;
      moving = magnitude(next - z) > Format<Real>::root_epsilon;
      z = next;
    }
    const V chance = normal_distribution(-side * z);
    V price = digital ? chance : -side * strike * chance, size = magnitude(price);
    for (int k = 0; k < count && !digital; ++k) {
      const V paid = terms[k] * normal_distribution(side * (slopes[k] - z));
      price += side * paid;
      size += magnitude(paid);
    }
    outputs[s] = price;
    outputs[strikes + s] = size;
    outputs[2 * strikes + s] = moving ? splat<V>(unsettled) : z;
  }
}

}  // namespace pannier
