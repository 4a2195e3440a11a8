// Plain sampling's value on a path: a call, a put or a digital on the sum of its terms, at each strike.
#pragma once

#include "lanes.h"

namespace pannier {

template <class V>
PANNIER_INLINE void payoffs(const int* ints, const RealOf<V>* strikes, Rows<V> terms, Rows<V> outputs) {
  const int count = ints[0], rungs = ints[1], side = ints[2], digital = ints[3];
  constexpr int run = 64;  // summed on its own, so that single precision keeps its digits over thousands of terms
  V sum = {};
  for (int first = 0; first < count; first += run) {
    V part = {};
    for (int k = first; k < count && k < first + run; ++k) part += terms[k];
    sum += part;
  }
  for (int rung = 0; rung < rungs; ++rung) {
    const V excess = sum - strikes[rung], paid = digital ? splat<V>(1) : magnitude(excess);
    outputs[rung] = excess > RealOf<V>(0) ? (side > 0 ? paid : V{}) : (side > 0 ? V{} : paid);
  }
}

}  // namespace pannier
