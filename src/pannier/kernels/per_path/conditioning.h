// The kernel of `Conditioning` (conditioning.py), and the default estimator's value on a path: the price given
// everything but the pre-integrated normal z, less its control variates.
//
// The first control pays the payoff's linear part on the conditional mean's exercise region; its mean is Curran's
// (1994) lower bound. The *remainder* is the integral of that linear part between the path's region and the conditional
// mean's, and is the same for a call and a put. The other controls are monomials in u and v: how far the sum and its
// derivative in z are from the conditional mean's at its root, in units of the conditional mean's derivative there.
//
// The sum is that of e_k exp(b_k z - b_k^2 / 2) over the path's terms (weighted fixings) e_k, and its conditional mean
// has the forwards for the e_k. f(z) is the sum less the strike, and a crossing is a root of f.
#pragma once

#include "crossings.h"

namespace pannier {

template <class V> struct Remainder {
  V value, sum_move, slope_move;  // the moves are u and v
};

// The six-point Gauss-Legendre rule on the unit interval.
constexpr int legendre_nodes = 6;
PANNIER_INLINE constexpr double legendre_node(int node) {
  const double from_middle = node < 2 ? 0.11930959304159845 : node < 4 ? 0.33060469323313224 : 0.46623475710157597;
  return node % 2 ? 0.5 + from_middle : 0.5 - from_middle;
}
PANNIER_INLINE constexpr double legendre_weight(int node) {
  return node < 2 ? 0.23395696728634552 : node < 4 ? 0.18038078652406936 : 0.08566224618958514;
}

// The remainder where the Taylor series is valid: the integral from the crossing to `mean_root`, by that rule.
template <class V>
PANNIER_INLINE V taylor_remainder(const TaylorCrossing<V>& series, const StrikeTable<RealOf<V>>& table, bool digital) {
  using Real = RealOf<V>;
  const V shift = series.is_valid ? series.shift : V{};
  V integral = {};
  PANNIER_UNROLL
  for (int node = 0; node < legendre_nodes; ++node) {
    const V offset = shift * Real(legendre_node(node));
    const V payoff = digital ? splat<V>(1) : series.sum_at(offset) - table.strike;
    integral += payoff * normal_density(offset + table.mean_root) * Real(legendre_weight(node));
  }
  return -shift * integral;
}

// The remainder from every crossing, as normal tail masses. The change in the indicator of f(0) > 0 is found from the
// sign of f at the top of the range, less the net upcrossings above zero.
template <class V> struct CrossingMasses {
  using Real = RealOf<V>;
  V tails = {}, net_upcrossings = {};

  PANNIER_INLINE void add(const Conditioning<Real>& plan, const StrikeTable<Real>& table, Rows<V> terms,
                          const CrossingSearch<V>& search) {
    V mass = tail_mass(search.crossing, search.side, Real(0));
    if (!plan.digital) {
      mass *= -table.strike;
      for (int k = 0; k < plan.terms; ++k) mass += terms[k] * tail_mass(search.crossing, search.side, plan.slopes[k]);
    }
    tails += search.found ? mass : V{};
    net_upcrossings += (search.found & (search.crossing >= Real(0))) ? search.side : V{};
  }

  PANNIER_INLINE V remainder(const Conditioning<Real>& plan, const StrikeTable<Real>& table, Rows<V> terms,
                             V last_side) const {
    const V change_at_zero = (last_side > Real(0) ? splat<V>(1) : V{}) - net_upcrossings - table.above_at_zero;
    if (plan.digital) return change_at_zero + (tails - table.probability);
    V swap = splat<V>(-table.strike), on_mean_region = splat<V>(-table.strike * table.probability);
    for (int k = 0; k < plan.terms; ++k) {
      swap += terms[k];
      on_mean_region += terms[k] * table.region_masses[k];
    }
    return change_at_zero * swap + (tails - on_mean_region);
  }
};

template <class V>
PANNIER_INLINE V general_remainder(const Conditioning<RealOf<V>>& plan, const StrikeTable<RealOf<V>>& table,
                                   Rows<V> terms, MaskOf<V> wanted) {
  CrossingMasses<V> masses;
  CrossingSearch<V> search(plan, wanted);
  while (search.advance(plan, table.strike, terms)) masses.add(plan, table, terms, search);
  return masses.remainder(plan, table, terms, search.side);
}

// `value` less the polynomial controls, from the sum and its derivative at the conditional mean's root.
template <class V>
PANNIER_INLINE Remainder<V> less_controls(const StrikeTable<RealOf<V>>& table, V sum, V slope, V value) {
  const RealOf<V> unit = 1 / table.mean_slope, *c = table.coefficients;
  const V u = (sum - table.mean_sum) * unit, v = slope * unit - RealOf<V>(1);
  // In the order of `CONTROL_POWERS`: 1, u, v, u^2, u v, u^3, u^2 v.
  return {value - (c[0] + c[2] * v + u * (c[1] + c[4] * v + u * (c[3] + c[6] * v + u * c[5]))), u, v};
}

// One strike's remainder, less the polynomial controls.
template <class V>
PANNIER_INLINE Remainder<V> remainder(const Conditioning<RealOf<V>>& plan, int strike, Rows<V> terms) {
  const StrikeTable<RealOf<V>> table = plan.table(strike);
  const TaylorCrossing<V> series(plan, table, terms);
  const MaskOf<V> needs_search = !series.is_valid;
  V value = taylor_remainder(series, table, plan.digital);
  if (Lanes<V>::any(needs_search)) value = needs_search ? general_remainder(plan, table, terms, needs_search) : value;
  return less_controls(table, series.taylor[0], series.taylor[1], value);
}

// Writes one strike's outputs, in the layout of `Conditioning.outputs`.
template <class V>
PANNIER_INLINE void write_remainder(const Remainder<V>& result, const int* ints, int strike, Rows<V> outputs) {
  const int strikes = ints[1], with_controls = ints[3];
  outputs[strike] = result.value;
  if (with_controls) outputs[strikes + strike] = result.sum_move, outputs[2 * strikes + strike] = result.slope_move;
}

template <class V>
PANNIER_INLINE void conditioning(const int* ints, const RealOf<V>* reals, Rows<V> terms, Rows<V> outputs) {
  const Conditioning<RealOf<V>> plan(ints, reals);
  for (int strike = 0; strike < plan.strikes; ++strike)
    write_remainder(remainder(plan, strike, terms), ints, strike, outputs);
}

}  // namespace pannier
