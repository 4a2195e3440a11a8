// h(r, p) = E f(r exp(b z + b^2 / 2) + p) for the share function f of a relative performance option, which is a sum of
// calls or of digitals. Inputs are r > 0 and p. Outputs are h and its derivatives by r, p, rr, rp and pp.
#pragma once

#include "elementary.h"

namespace pannier {

template <class V>
PANNIER_INLINE void share_greeks(const int* ints, const RealOf<V>* reals, Rows<V> inputs, Rows<V> outputs) {
  using Real = RealOf<V>;
  const int knots = ints[0], stepped = ints[1];
  const Real slope = reals[0], growth = reals[1], *places = reals + 3, *sizes = places + knots;
  const V r = inputs[0], forward = r * growth, per_r = Real(1) / r;
  V sums[6] = {splat<V>(reals[2])};
  for (int knot = 0; knot < knots; ++knot) {
    const V strike = places[knot] - inputs[1];
    const MaskOf<V> open = strike > r * Real(1e-12);  // otherwise the knot is passed for certain
    const V hurdle = open ? strike : r, per_strike = Real(1) / hurdle;
    const V d = open ? clamp(logarithm(r * per_strike) / slope + slope / 2, 40) : splat<V>(40);
    const V density = magnitude(d) < Real(12) ? normal_density(d) * (sizes[knot] / slope) : V{};
    const V mass = normal_distribution(d) * sizes[knot];
    if (stepped) {
      const V turn = d / slope;
      sums[0] += mass;
      sums[1] += density * per_r;
      sums[2] += density * per_strike;
      sums[3] -= density * per_r * per_r * (turn + Real(1));
      sums[4] -= density * per_r * per_strike * turn;
      sums[5] -= density * per_strike * per_strike * (turn - Real(1));
    } else {
      const V upper_mass = normal_distribution(d + slope) * sizes[knot];
      sums[0] += forward * upper_mass - strike * mass;
      sums[1] += growth * upper_mass;
      sums[2] += mass;
      sums[3] += density * hurdle * per_r * per_r;
      sums[4] += density * per_r;
      sums[5] += density * per_strike;
    }
  }
  for (int k = 0; k < 6; ++k) outputs[k] = sums[k];
}

}  // namespace pannier
