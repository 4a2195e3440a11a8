// From one path's derivatives in the terms to its Greeks. `readout.py` describes the tables.
//
// The raw figures are the value, its first derivatives in the log forwards, and the sums of its second derivatives H
// that the Greeks need. H comes in pieces l r' + r l', so no matrix of terms by terms is ever formed.
#pragma once

#include "paths.h"

namespace pannier {

// Reads `Readout.packed`.
template <class Real> struct Readout {
  int terms, links, drivers, steps, periods, segments, gammas, cegas, raws;
  const int *link_terms, *link_drivers, *link_steps, *period_starts, *pair_classes, *segment_table;
  const Real *elasticities, *loadings, *carries, *ageing, *pair_weights, *lengths;
  Recursion<Real> map;

  PANNIER_INLINE Readout(const int* ints, const Real* reals)
      : terms(ints[0]), links(ints[1]), drivers(ints[2]), steps(ints[3]), periods(ints[4]), segments(ints[5]),
        gammas(ints[6]), cegas(ints[7]), raws(ints[8]), link_terms(ints + 11), link_drivers(link_terms + links),
        link_steps(link_drivers + links), period_starts(link_steps + links), pair_classes(period_starts + periods + 1),
        segment_table(pair_classes + cegas), elasticities(reals), loadings(reals + links), carries(loadings + links),
        ageing(carries + drivers * steps), pair_weights(ageing + cegas),
        lengths(pair_weights + Index(3) * cegas * periods), map(ints + ints[9], reals + ints[10]) {}
};

template <class V> PANNIER_INLINE void clear(Rows<V> rows, Index count) {
  for (Index k = 0; k < count; ++k) rows[k] = V{};
}

// J' H J, for the lower triangle. `work` has two rows for each driver.
template <class V>
PANNIER_INLINE void add_gammas(const Readout<RealOf<V>>& plan, Rows<V> left, Rows<V> right, Rows<V> sums, Rows<V> work) {
  clear(work, 2 * plan.drivers);
  for (int k = 0; k < plan.links; ++k) {
    work[2 * plan.link_drivers[k]] += left[plan.link_terms[k]] * plan.elasticities[k];
    work[2 * plan.link_drivers[k] + 1] += right[plan.link_terms[k]] * plan.elasticities[k];
  }
  for (int i = 0, pair = 0; i < plan.drivers; ++i) {
    const V own_left = work[2 * i], own_right = work[2 * i + 1];
    for (int j = 0; j <= i; ++j) sums[pair++] += own_left * work[2 * j + 1] + own_right * work[2 * j];
  }
}

// The exposure of a weighted sum of the terms' logarithms to each driver's noise in each step.
template <class V> PANNIER_INLINE void fill_tails(const Readout<RealOf<V>>& plan, Rows<V> weights, Rows<V> tails) {
  clear(tails, Index(plan.drivers) * plan.steps);
  for (int k = 0; k < plan.links; ++k)
    tails[plan.link_drivers[k] * plan.steps + plan.link_steps[k]] += weights[plan.link_terms[k]] * plan.loadings[k];
  for (int s = plan.steps - 2; s > 0; --s)
    for (int cell = s; cell < plan.drivers * plan.steps; cell += plan.steps)
      tails[cell] += tails[cell + 1] * plan.carries[cell];
}

// Price's theorem: the derivative by the covariance of two drivers' noise in a step is H between their exposures.
// `sums` has the cegas, the vol segments and the ageing. `work` has two rows for each driver and step.
template <class V>
PANNIER_INLINE void add_noise(const Readout<RealOf<V>>& plan, Rows<V> left, Rows<V> right, Rows<V> sums, Rows<V> work) {
  const Rows<V> lefts = work, rights = work.from(Index(plan.drivers) * plan.steps), segments = sums.from(plan.cegas);
  fill_tails(plan, left, lefts);
  fill_tails(plan, right, rights);
  const RealOf<V>* weights = plan.pair_weights;
  V ageing = {};
  for (int i = 0, pair = 0; i < plan.drivers; ++i)
    for (int j = 0; j <= i; ++j, ++pair) {
      const Rows<V> li = lefts.from(i * plan.steps), ri = rights.from(i * plan.steps);
      const Rows<V> lj = lefts.from(j * plan.steps), rj = rights.from(j * plan.steps);
      const RealOf<V>* lengths = plan.lengths + Index(plan.pair_classes[pair]) * plan.steps;
      ageing += (li[1] * rj[1] + ri[1] * lj[1]) * plan.ageing[pair];
      for (int p = 0; p < plan.periods; ++p, weights += 3) {
        V by_rate = {};
        for (int s = plan.period_starts[p]; s < plan.period_starts[p + 1]; ++s)
          by_rate += (li[s] * rj[s] + ri[s] * lj[s]) * lengths[s];
        sums[pair] += by_rate * weights[0];
        segments[plan.segment_table[p * plan.drivers + i]] += by_rate * weights[1];
        segments[plan.segment_table[p * plan.drivers + j]] += by_rate * weights[2];
      }
    }
  segments[plan.segments] += ageing;
}

// Adds the piece left right' + right left' of H. The rows after the raw figures are for working.
template <class V> PANNIER_INLINE void add_curvature(const Readout<RealOf<V>>& plan, Rows<V> left, Rows<V> right, Rows<V> raw) {
  if (plan.gammas) add_gammas(plan, left, right, raw.from(1 + plan.terms), raw.from(plan.raws));
  if (plan.cegas) add_noise(plan, left, right, raw.from(1 + plan.terms + plan.gammas), raw.from(plan.raws));
}

template <class V> PANNIER_INLINE void read_out(const Readout<RealOf<V>>& plan, Rows<V> raw, Rows<V> greeks) {
  const Recursion<RealOf<V>>& map = plan.map;
  for (int k = 0; k < map.count; ++k) {
    V sum = {};
    for (int entry = map.starts[k]; entry < map.starts[k + 1]; ++entry) sum += raw[map.sources[entry]] * map.weights[entry];
    greeks[k] = sum;
  }
}

}  // namespace pannier
