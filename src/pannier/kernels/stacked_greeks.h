// The C++ view of `StackedGreeks` in stacked_greeks.py: the partials of many small options, each found as in
// per_path/conditional_greeks.h, less the derivatives of the price's polynomial controls.
#pragma once

#include "per_path/conditional_greeks.h"
#include "stacked.h"

namespace pannier {

// `StackedGreeks.sizes`, and the width of the rows of terms.
struct StackedSizes {
  int width, links, drivers, columns;

  PANNIER_INLINE int outputs() const { return 1 + width + drivers * drivers * (1 + columns); }
  PANNIER_INLINE int scratch() const { return 4 * drivers; }  // the rows that follow the outputs
};

// Reads one row of `StackedGreeks.tables`. It takes the place of a `ChainRulePlan`.
template <class Real> struct StackedLinks {
  StackedSizes sizes;
  int count, decays, partial_count, gammas, cegas;
  const int *terms, *drivers;
  const Real *elasticities, *loadings, *carries, *weights;

  PANNIER_INLINE StackedLinks(const int* ints, const Real* reals, StackedSizes shape, Index row)
      : sizes(shape), count(ints[row * (2 + 2 * shape.links)]), decays(ints[row * (2 + 2 * shape.links) + 1]),
        partial_count(shape.outputs()), gammas(shape.drivers), cegas(shape.columns),
        terms(ints + row * (2 + 2 * shape.links) + 2), drivers(terms + shape.links),
        elasticities(reals + row * shape.links * (2 + shape.drivers * (1 + shape.columns))),
        loadings(elasticities + shape.links), carries(loadings + shape.links),
        weights(carries + shape.links * shape.drivers) {}
};

// Adds link b, whose driver is `own`, to the sums by `weights`. `later` has four rows for each driver: the sums of a
// piece's two sides over the links so far, by loading and then by elasticity.
template <class V>
PANNIER_INLINE void add_link(const StackedLinks<RealOf<V>>& plan, int drivers, int columns, int b, int own, V left,
                             V right, Rows<V> later, Rows<V> sums) {
  const RealOf<V>* weights = plan.weights + b * drivers * columns;
  const V own_left = left * plan.loadings[b], own_right = right * plan.loadings[b];
  later[4 * own] += own_left;  // one side before the sums and one after, so that the link meets itself by half
  for (int d = 0; d < drivers; ++d) {
    const V sum = own_left * later[4 * d + 1] + own_right * later[4 * d];
    for (int q = 0; q < columns; ++q) sums[(d * columns + q) * drivers + own] += sum * weights[d * columns + q];
  }
  later[4 * own + 1] += own_right;
  later[4 * own + 2] += left * plan.elasticities[b];
  later[4 * own + 3] += right * plan.elasticities[b];
}

// Adds `StackedLinks.piece_sums` to `partials`, in time linear in the links. Each template argument is 0, or that size,
// and then the running sums stay in registers.
template <int fixed_drivers, int fixed_columns, class V>
PANNIER_INLINE void add_piece_sums(const StackedLinks<RealOf<V>> plan, Rows<V> left, Rows<V> right, Rows<V> partials) {
  constexpr int held = fixed_drivers * fixed_drivers * fixed_columns;
  const int drivers = fixed_drivers ? fixed_drivers : plan.sizes.drivers;
  const int columns = fixed_columns ? fixed_columns : plan.sizes.columns;
  const Rows<V> gammas = partials.from(1 + plan.sizes.width), by_rate = gammas.from(drivers * drivers);
  V held_later[4 * fixed_drivers + 1] = {}, held_sums[held + 1] = {};
  const Rows<V> later = fixed_drivers ? Rows<V>{held_later, 1} : partials.from(plan.partial_count);
  const Rows<V> sums = held ? Rows<V>{held_sums, 1} : by_rate;
  if (!fixed_drivers) clear(later, 4 * drivers);
  for (int b = 0; b < plan.count; ++b) {
    const V own_left = left[plan.terms[b]], own_right = right[plan.terms[b]];
    for (int d = 0; plan.decays && d < drivers; ++d)
      later[4 * d] *= plan.carries[b * drivers + d], later[4 * d + 1] *= plan.carries[b * drivers + d];
    if (!fixed_drivers) add_link(plan, drivers, columns, b, plan.drivers[b], own_left, own_right, later, sums);
    else if (fixed_drivers == 2 && plan.drivers[b]) add_link(plan, 2, columns, b, 1, own_left, own_right, later, sums);
    else add_link(plan, drivers, columns, b, 0, own_left, own_right, later, sums);
  }
  for (int i = 0; i < drivers; ++i)
    for (int j = 0; j < drivers; ++j) gammas[i * drivers + j] += later[4 * i + 2] * later[4 * j + 3];
  for (int i = 0; i < held; ++i) by_rate[i] += sums[i];
}

// Most options have one or two drivers, and flat vols give two columns. A GPU's compiler would move the running sums
// to global memory, so there they stay in the scratch rows.
template <class V>
PANNIER_INLINE void add_hessian_piece(const StackedLinks<RealOf<V>>& links, Rows<V> left, Rows<V> right,
                                      Rows<V> partials) {
  if constexpr (sizeof(V) == sizeof(RealOf<V>)) add_piece_sums<0, 0>(links, left, right, partials);
  else if (links.sizes.drivers == 1) add_piece_sums<1, 0>(links, left, right, partials);
  else if (links.sizes.drivers != 2) add_piece_sums<0, 0>(links, left, right, partials);
  else if (links.sizes.columns != 2) add_piece_sums<2, 0>(links, left, right, partials);
  else add_piece_sums<2, 2>(links, left, right, partials);
}

// One option, with the fields of `ConditionalGreeks` for a single direction.
template <class Real> struct StackedGreeks {
  static constexpr int other_count = 0, with_region = 1;
  Conditioning<Real> conditioning;
  StackedLinks<Real> chain_rule;
  const Real* other_slopes = nullptr;
};

// The integrals of t^j phi(root + t) from `shift` to 0, by the rule of `taylor_remainder`.
template <class V> struct RootMoments {
  V of_power[taylor_terms] = {};

  PANNIER_INLINE RootMoments(V shift, RealOf<V> root) {
    PANNIER_UNROLL
    for (int node = 0; node < legendre_nodes; ++node) {
      const V offset = shift * RealOf<V>(legendre_node(node));
      V part = normal_density(offset + root) * shift * RealOf<V>(-legendre_weight(node));
      PANNIER_UNROLL
      for (int j = 0; j < taylor_terms; ++j) of_power[j] += part, part *= offset;
    }
  }
};

// Sets the value and the first derivatives of the lanes where the `series` is valid, and leaves their piece of H in
// `left` and `right`. They are those of `find_partials`, with the series of exp(b_k t) in place of each term's
// exponential and normal distribution function.
template <class V>
PANNIER_INLINE void series_partials(const Conditioning<RealOf<V>>& plan, const StrikeTable<RealOf<V>>& table,
                                    const TaylorCrossing<V>& series, Rows<V> terms, Rows<V> left, Rows<V> right,
                                    Rows<V> partials) {
  using Real = RealOf<V>;
  const V shift = series.is_valid ? series.shift : V{}, z = shift + table.mean_root;
  const RootMoments<V> moments(shift, table.mean_root);
  V value = (series.taylor[0] - table.strike) * moments.of_power[0], slope = {}, second = {};
  PANNIER_UNROLL
  for (int j = 1; j < taylor_terms; ++j) value += series.taylor[j] * moments.of_power[j];
  partials[0] = series.is_valid ? (plan.digital ? moments.of_power[0] : value) : partials[0];
  for (int k = 0; k < plan.terms; ++k) {
    const Real* powers = plan.powers + k * taylor_terms;
    const V at_root = series.is_valid ? terms[k] * table.root_factors[k] : V{};
    V growth = {}, mass = {};
    PANNIER_UNROLL
    for (int j = taylor_terms - 1; j >= 0; --j)
      growth = growth * shift + powers[j], mass += moments.of_power[j] * powers[j];
    right[k] = at_root * mass;
    const V derivative = (left[k] = at_root * growth) * plan.slopes[k];
    slope += derivative;
    second += derivative * plan.slopes[k];
  }
  const V inverse = Real(1) / (series.is_valid ? slope : splat<V>(1)), density = normal_density(z) * inverse;
  const V middle = (z + second * inverse) * Real(0.5);
  for (int k = 0; k < plan.terms; ++k) {
    const V first = density * left[k];
    partials[1 + k] = series.is_valid ? (plan.digital ? first : right[k]) : partials[1 + k];
    right[k] = plan.digital ? first * inverse * (middle - plan.slopes[k]) : first * Real(0.5);
  }
}

// Fills a path's `partials`, less their controls. `left` and `right` are scratch rows, one for each term.
//
// The controls are the derivatives of the polynomial P(u, v) of `less_controls`, in which a digital's gains the term
// u v^2 with the coefficient of u. Term k moves u by l_k, its value at the root over the slope, and v by l_k b_k.
template <class V>
PANNIER_INLINE void stacked_partials(const StackedGreeks<RealOf<V>>& kernel, Rows<V> terms, Rows<V> left, Rows<V> right,
                                     Rows<V> partials) {
  using Real = RealOf<V>;
  const Conditioning<Real> plan = kernel.conditioning;  // a copy, which the stores below cannot alias
  const StrikeTable<Real> table = plan.table(0);
  const TaylorCrossing<V> series(plan, table, terms);
  if (Lanes<V>::any(!series.is_valid)) find_partials(kernel, table, series, MaskOf<V>{}, terms, left, right, partials);
  else clear(partials, kernel.chain_rule.partial_count);
  series_partials(plan, table, series, terms, left, right, partials);

  const Real unit = 1 / table.mean_slope, *c = table.coefficients;
  const Remainder<V> rest = less_controls(table, series.taylor[0], series.taylor[1], partials[0]);
  const V u = rest.sum_move, v = rest.slope_move;
  partials[0] = rest.value;
  const V half_uu = c[3] + 3 * c[5] * u + c[6] * v, by_uv = c[4] + 2 * c[6] * u + 2 * c[1] * v;
  const V by_u = c[1] + v * (c[4] + c[1] * v) + u * (2 * c[3] + 3 * c[5] * u + 2 * c[6] * v);
  const V by_v = u * (by_uv - c[6] * u);
  for (int piece = 0; piece <= 1 + plan.digital; ++piece) {  // the crossing's, and then the controls'
    for (int k = 0; piece == 1 && k < plan.terms; ++k) {
      const V own = left[k] = terms[k] * (table.root_factors[k] * unit);
      partials[1 + k] -= own * (by_u + by_v * plan.slopes[k]);
      right[k] = -own * (half_uu + by_uv * plan.slopes[k]);
    }
    for (int k = 0; piece == 2 && k < plan.terms; ++k) left[k] *= plan.slopes[k], right[k] = left[k] * (-c[1] * u);
    add_hessian_piece(kernel.chain_rule, left, right, partials);
  }
}

}  // namespace pannier
