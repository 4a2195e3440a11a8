// The kernel of `ConditionalGreeks` (greeks.py): the Greeks of a call or a digital call at each strike, given
// everything but the pre-integrated normal z. As in crossings.h, f(z) is the sum of e_k exp(b_k z - b_k^2 / 2) less
// the strike, for the path's terms (weighted fixings) e_k and their slopes b_k, and a crossing is a root of f.
//
// The derivatives are in the log forwards. With t the terms at a crossing and phi the normal density there, a call has
// the second derivatives phi t_k t_l / |f'|. A digital has the first derivatives phi t_k / |f'|, and the second ones
// phi t_k t_l (z + f''/f' - b_k - b_l) / (f' |f'|). The value and a call's first derivatives are returned less those on
// the conditional mean's exercise region, which are control variates with known means.
#pragma once

#include "chain_rule_plan.h"
#include "crossings.h"

namespace pannier {

// Reads `ConditionalGreeks.packed`. ints[2] and ints[3] are where the ints and the reals of `chain_rule` start, and
// ints[4] is where `other_slopes` does. The ints of `conditioning` follow that header.
template <class Real> struct ConditionalGreeks {
  int other_count, with_region;
  Conditioning<Real> conditioning;
  ChainRulePlan<Real> chain_rule;
  const Real *other_slopes, *baselines;

  PANNIER_INLINE ConditionalGreeks(const int* ints, const Real* reals)
      : other_count(ints[0]), with_region(ints[1]), conditioning(ints + 5, reals),
        chain_rule(ints + ints[2], reals + ints[3]), other_slopes(reals + ints[4]),
        baselines(other_slopes + Index(other_count) * conditioning.terms) {}
};

// A partition of unity on the exercise boundary f = 0, when it is integrated along several directions. This one takes
// f'^4 over the sum of all the directions' fourth powers, which cancels the powers of 1 / f' where it is nearly tangent
// to the boundary.
template <class V> struct BoundaryWeight {
  using Real = RealOf<V>;
  V weight, log_slope;  // the second is the derivative of the weight's logarithm in z

  template <class Kernel>
  PANNIER_INLINE BoundaryWeight(const Kernel& plan, Rows<V> at_root, V inverse_slope, V curvature) {
    const int terms = plan.conditioning.terms;
    V total = splat<V>(1), change = {};
    for (int other = 0; other < plan.other_count; ++other) {
      V slope = {}, cross = {};
      for (int k = 0; k < terms; ++k) {
        const V part = at_root[k] * plan.other_slopes[other * terms + k];
        slope += part;
        cross += part * plan.conditioning.slopes[k];
      }
      const V ratio = clamp(slope * inverse_slope, 1e6), cube = ratio * ratio * ratio;
      total += cube * ratio;
      change += cube * (ratio * curvature - cross * inverse_slope);
    }
    weight = Real(1) / total;
    log_slope = Real(4) * weight * change;
  }
};

// Adds to `partials` the boundary terms of the crossing at z. `at_root` and `right` are scratch rows.
template <class Kernel, class V>
PANNIER_INLINE void add_boundary_terms(const Kernel& plan, Rows<V> terms, V z, V side, MaskOf<V> found, Rows<V> at_root,
                                       Rows<V> right, Rows<V> partials) {
  using Real = RealOf<V>;
  const int count = plan.conditioning.terms;
  const Real* slopes = plan.conditioning.slopes;
  V slope = {}, second = {}, absolute_sum = {};
  for (int k = 0; k < count; ++k) {
    const V term = at_root[k] = term_at(terms[k], slopes[k], z), derivative = term * slopes[k];
    slope += derivative;
    absolute_sum += magnitude(derivative);
    second += derivative * slopes[k];
  }
  const V absolute_slope = found ? greater(side * slope, absolute_sum * Real(1e-9) + Format<Real>::tiny) : splat<V>(1);
  const V inverse = side / absolute_slope, curvature = second * inverse;
  const BoundaryWeight<V> boundary(plan, at_root, inverse, curvature);
  const V density = found ? normal_density(z) * boundary.weight * side * inverse : V{};
  const V middle = (z + curvature - boundary.log_slope) * Real(0.5);
  for (int k = 0; k < count; ++k) {
    const V first = density * at_root[k];
    if (plan.conditioning.digital) partials[1 + k] += first;
    right[k] = plan.conditioning.digital ? first * inverse * (middle - slopes[k]) : first * Real(0.5);
  }
  add_hessian_piece(plan.chain_rule, at_root, right, partials);
}

// Fills `partials`, laid out as in chain_rule_plan.h, for one strike. `kernel` is a `ConditionalGreeks`, or has its
// fields. A lane where the `series` is valid takes its crossing if it is `pending`, and otherwise adds no piece of H.
template <class Kernel, class V>
PANNIER_INLINE void find_partials(const Kernel& kernel, const StrikeTable<RealOf<V>>& table,
                                  const TaylorCrossing<V>& series, MaskOf<V> pending, Rows<V> terms, Rows<V> at_root,
                                  Rows<V> right, Rows<V> partials) {
  using Real = RealOf<V>;
  const Conditioning<Real>& plan = kernel.conditioning;
  const bool needs_masses = kernel.with_region && !plan.digital;
  const bool needs_boundary = plan.digital || kernel.chain_rule.gammas || kernel.chain_rule.cegas;
  CrossingSearch<V> search(plan, !series.is_valid);
  clear(partials, kernel.chain_rule.partial_count);
  V tails = {}, net_upcrossings = {};
  for (;; pending = MaskOf<V>{}) {
    search.advance(plan, table.strike, terms);
    const MaskOf<V> found = search.found | pending;
    if (!Lanes<V>::any(found)) break;
    const V z = pending ? series.shift + table.mean_root : search.found ? search.crossing : V{};
    const V side = pending ? splat<V>(1) : search.found ? search.side : V{};
    tails += tail_mass(z, side, Real(0));
    net_upcrossings += z >= Real(0) ? side : V{};
    for (int k = 0; needs_masses && k < plan.terms; ++k) partials[1 + k] += tail_mass(z, side, plan.slopes[k]);
    if (needs_boundary) add_boundary_terms(kernel, terms, z, side, found, at_root, right, partials);
  }
  if (!kernel.with_region) return;
  const V ends_above = (series.is_valid | (search.side > Real(0))) ? splat<V>(1) : V{};
  const V change_at_zero = ends_above - net_upcrossings - table.above_at_zero;
  V value = (change_at_zero + (tails - table.probability)) * (plan.digital ? Real(1) : -table.strike);
  for (int k = 0; needs_masses && k < plan.terms; ++k)
    value += partials[1 + k] = terms[k] * (change_at_zero + (partials[1 + k] - table.region_masses[k]));
  partials[0] = value;
}

template <class V>
PANNIER_INLINE void conditional_greeks(const int* ints, const RealOf<V>* reals, Rows<V> terms, Rows<V> outputs) {
  const ConditionalGreeks<RealOf<V>> plan(ints, reals);
  const int count = plan.conditioning.terms, greek_count = plan.chain_rule.map.count,
            strikes = plan.conditioning.strikes;
  const Rows<V> at_root = outputs.from(Index(strikes) * greek_count), right = at_root.from(count),
                partials = right.from(count);
  for (int strike = 0; strike < strikes; ++strike) {
    const StrikeTable<RealOf<V>> table = plan.conditioning.table(strike);
    const TaylorCrossing<V> series(plan.conditioning, table, terms);
    find_partials(plan, table, series, series.is_valid, terms, at_root, right, partials);
    apply_chain_rule(plan.chain_rule, partials, outputs.from(Index(strike) * greek_count));
  }
  for (int k = 0; k < strikes * greek_count; ++k) outputs[k] -= plan.baselines[k];
}

}  // namespace pannier
