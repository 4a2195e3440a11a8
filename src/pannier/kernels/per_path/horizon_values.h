// The kernel of `HorizonValues` (horizon.py): the profits of many options at a risk horizon. A lane is a scenario, and
// its inputs are the log moves of prices and the moves of vols.
//
// As in Curran (1994), the sum is conditioned on the standard normal z that drives it to first order, here chosen anew
// in each scenario. Given z, the sum has the mean M(z) and the variance v(z). The call on M has a closed form in the
// roots of M(z) = K, and to first order in v each root adds phi(z) v / (2 |M'|). Residual factors that are too strong
// for that expansion are taken out first, by quadrature.
#pragma once

#include "crossings.h"
#include "horizon_smiles.h"

#define PANNIER_RUNS_WIDE  // see cpu_fallback/native/wide.h

namespace pannier {

// Reads the tables of one `HorizonUnderlying`. The settled terms (known at the horizon) come first, then the open ones
// that are long, then those that are short. A term is one weighted fixing, and depends on `width` of the log moves.
// If vols move, an open term's logarithm has `links` parts, each with a vol multiplier of its own.
template <class Real> struct HorizonUnderlying {
  int settled, open, long_count, width, nodes, links, smile_size;
  const int* ints;
  const Real* reals;

  PANNIER_INLINE HorizonUnderlying(const int* packed_ints, const Real* packed_reals)
      : settled(packed_ints[0]), open(packed_ints[1]), long_count(packed_ints[2]), width(packed_ints[3]),
        nodes(packed_ints[4]), links(packed_ints[5]), smile_size(packed_ints[6]), ints(packed_ints + 7 + smile_size),
        reals(packed_reals + 1) {}

  PANNIER_INLINE int parts() const { return links ? open * links : open; }
  PANNIER_INLINE const int* vol_sources() const { return ints + (settled + open) * width; }
  PANNIER_INLINE Real least_variance_ratio() const { return reals[-1]; }
  PANNIER_INLINE const Real* levels() const { return reals + (settled + open) * width; }
  PANNIER_INLINE const Real* covariance() const { return levels() + settled + open; }
  PANNIER_INLINE const Real* fallback_slopes() const { return covariance() + parts() * parts(); }
  PANNIER_INLINE const Real* node_weights() const { return fallback_slopes() + parts(); }
  PANNIER_INLINE const Real* node_multipliers() const { return node_weights() + nodes; }
  PANNIER_INLINE const Real* vol_coefficients() const { return node_multipliers() + nodes * open; }
  PANNIER_INLINE const Real* node_logarithms() const { return vol_coefficients() + 2 * parts(); }
  PANNIER_INLINE const Real* integrated_covariance() const { return node_logarithms() + nodes * parts(); }
  PANNIER_INLINE const Real* smile_reals() const { return integrated_covariance() + open; }

  // Term k in this scenario. A negative first source means that it moves as the term before it, whose growth is still
  // in `multiplier`.
  template <class V> PANNIER_INLINE V term(int k, Rows<V> moves, V& multiplier) const {
    if (ints[k * width] >= 0) {
      V move = {};
      for (int at = k * width; at < (k + 1) * width; ++at) move += moves[ints[at]] * reals[at];
      multiplier = exponential(move);
    }
    return multiplier * levels()[k];
  }
};

// One underlying in one scenario. Its rows are scratch: the open `terms`, their `forwards` at one node of the
// quadrature, their `slopes` and conditional `means`, and the multipliers of their `vols`.
template <class V> struct ScenarioUnderlying {
  using Real = RealOf<V>;
  const HorizonUnderlying<Real> plan;
  const Rows<V> terms, forwards, slopes, means, vols;

  PANNIER_INLINE ScenarioUnderlying(const int* ints, const Real* reals, Rows<V> scratch)
      : plan(ints, reals), terms(scratch), forwards(terms.from(plan.open)), slopes(forwards.from(plan.open)),
        means(slopes.from(plan.open)), vols(means.from(plan.open)) {}

  // Sets the open terms and the vols, and returns the sum of the settled terms.
  PANNIER_INLINE V move(Rows<V> moves) const {
    V settled = {}, multiplier = {};
    for (int k = 0; k < plan.settled + plan.open; ++k) {
      const V value = plan.term(k, moves, multiplier);
      if (k < plan.settled) settled += value;
      else terms[k - plan.settled] = value;
    }
    for (int at = 0; at < plan.open * plan.links; ++at) {
      const int source = plan.vol_sources()[at];
      if (source >= 0) {
        const Real* coefficients = plan.vol_coefficients() + 2 * at;
        const V change = moves[source];
        multiplier =
            Lanes<V>::square_root(greater((change * coefficients[1] + coefficients[0]) * change + Real(1), V{}));
      }
      vols[at] = multiplier;
    }
    if (plan.smile_size)
      read_smiles(plan.ints - plan.smile_size, plan.smile_reals(), plan.vol_sources(), plan.levels() + plan.settled,
                  plan.long_count, plan.open, moves, settled, terms, vols);
    return settled;
  }

  // The covariance of the logarithms of two open terms.
  PANNIER_INLINE V covariance(int k, int l) const {
    if (plan.links == 0) return splat<V>(plan.covariance()[k * plan.open + l]);
    if (plan.links == 1) return vols[k] * plan.covariance()[k * plan.open + l] * vols[l];
    V total = {};
    for (int a = k * plan.links; a < (k + 1) * plan.links; ++a)
      for (int b = l * plan.links; b < (l + 1) * plan.links; ++b)
        total += vols[a] * plan.covariance()[a * plan.parts() + b] * vols[b];
    return total;
  }

  // Sets the forwards at one node. The factors that the rule integrates grow with the vols, as does their Ito drift.
  PANNIER_INLINE void go_to(int node) const {
    for (int k = 0; k < plan.open; ++k) {
      V forward = terms[k] * plan.node_multipliers()[node * plan.open + k];
      if (plan.links && plan.nodes > 1) {
        V change = {};
        for (int a = k * plan.links; a < (k + 1) * plan.links; ++a) {
          change += (vols[a] - Real(1)) * plan.node_logarithms()[node * plan.parts() + a];
          for (int b = 0; b < plan.links; ++b)
            change -=
                (vols[a] * vols[k * plan.links + b] - Real(1)) * (plan.integrated_covariance()[a * plan.links + b] / 2);
        }
        forward *= exponential(change);
      }
      forwards[k] = forward;
    }
  }

  // Sets the slopes to b = C F / sqrt(F' C F) for the forwards F, or to the plan's fallback where the terms cancel to
  // first order. Returns the lanes where the sum is random at all: identical long and short terms cancel to second
  // order too, and would cross the strike with every rounding error.
  PANNIER_INLINE MaskOf<V> find_slopes() const {
    V variance = {}, term_variances = {};
    for (int k = 0; k < plan.open; ++k) {
      V product = {};
      if (plan.links == 0)
        for (int l = 0; l < plan.open; ++l) product += forwards[l] * plan.covariance()[k * plan.open + l];
      else
        for (int l = 0; l < plan.open; ++l) product += forwards[l] * covariance(k, l);
      slopes[k] = product;
      variance += forwards[k] * product;
      term_variances += forwards[k] * forwards[k] * covariance(k, k);
    }
    const MaskOf<V> is_first_order =
        variance > term_variances * (plan.least_variance_ratio() + Real(Format<Real>::is_double ? 0 : 1e-5));
    const V inverse_deviation = Real(1) / Lanes<V>::square_root(greater(variance, splat<V>(Format<Real>::tiny)));
    for (int k = 0; k < plan.open; ++k) slopes[k] *= inverse_deviation;
    if (Lanes<V>::any(!is_first_order))
      for (int k = 0; k < plan.open; ++k) {
        V fallback = plan.links ? V{} : splat<V>(plan.fallback_slopes()[k]);
        for (int a = k * plan.links; a < (k + 1) * plan.links; ++a) fallback += vols[a] * plan.fallback_slopes()[a];
        slopes[k] = choose(is_first_order, slopes[k], fallback);
      }
    const V least = term_variances * Real(Format<Real>::is_double ? 1e-11 : 1e-6);
    if (!Lanes<V>::any(variance <= least)) return variance > least;
    for (int k = 0; k < plan.open; ++k)
      for (int l = 0; l < plan.open; ++l) {
        const V entry = covariance(k, l);
        variance += forwards[k] * forwards[l] * (entry * entry * Real(0.5));
      }
    return variance > least;
  }

  // What one root of M = K adds to the call: the tail beyond it in `direction`, where M - K has `sign`, and the
  // variance correction. `means` holds the terms' conditional means at z, and the root is near z + shift: a Taylor
  // series moves the means there, and one Newton step finishes.
  PANNIER_INLINE V crossing_value(V strike, bool digital, V z, V shift, V direction, V sign) const {
    V excess = -strike, derivative = {}, second_derivative = {};
    for (int k = 0; k < plan.open; ++k) {
      const V slope = slopes[k];
      const V mean = means[k] * polynomial(slope * shift, 1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720);
      means[k] = mean;
      excess += mean;
      derivative += mean * slope;
      second_derivative += mean * slope * slope;
    }
    V variance = {}, variance_derivative = {};
    for (int k = 0; k < plan.open; ++k) {
      const V slope = slopes[k];
      V with_earlier = {}, with_earlier_derivative = {};
      for (int l = 0; l <= k; ++l) {
        // Given z, two terms have the covariance means[k] means[l] expm1(residual), here to third order.
        const V residual = covariance(k, l) - slope * slopes[l];
        const V part = means[l] * residual * polynomial(residual, 1, 1. / 2, 1. / 6);
        const Real copies = l < k ? 2 : 1;
        with_earlier += part * copies;
        if (digital) with_earlier_derivative += part * copies * (slope + slopes[l]);
      }
      variance += means[k] * with_earlier;
      if (digital) variance_derivative += means[k] * with_earlier_derivative;
    }
    variance = greater(variance, V{});
    const V step = -clamp(Lanes<V>::quotient(excess * derivative, derivative * derivative + Real(1e-30)), Real(1e-3));
    z += shift + step;
    // `square` is M'^2, regularised so that the correction stays finite where M only touches the strike (M' = 0).
    const V fourth = derivative * derivative * derivative * derivative +
                     variance * (Real(2.4) * second_derivative * second_derivative + Real(0.25) * variance);
    const V square = Lanes<V>::square_root(greater(fourth, splat<V>(Format<Real>::tiny)));
    const V kernel = exponential(z * z * Real(-0.5));
    const V weight = Lanes<V>::quotient(kernel * Real(0.19947114020071635), Lanes<V>::square_root(square));  // phi / 2
    const V outer = scaled_tail(magnitude(z)) * kernel;
    const V probability = choose(direction * z < Real(0), Real(1) - outer, outer);
    if (digital) {  // a digital is minus the call's derivative by the strike
      const V inverse_derivative = derivative / square;
      return sign * probability - weight * inverse_derivative *
                                      (variance_derivative - variance * (z + second_derivative * inverse_derivative));
    }
    V tail = -strike * probability;
    // F Phi(b - z) needs F exp(-(b - z)^2 / 2), which is the term's mean given z times exp(-z^2 / 2).
    for (int k = 0; k < plan.open; ++k) {
      const V x = direction * (slopes[k] - z), mean = means[k] * polynomial(slopes[k] * step, 1, 1, 1. / 2, 1. / 6);
      const V beyond = scaled_tail(magnitude(x)) * (mean * kernel);
      tail += choose(x > Real(0), forwards[k] - beyond, beyond);
    }
    return sign * tail + weight * variance;
  }

  // The long and the short side of the sum of `rows` less the strike, and the slopes of their logarithms.
  PANNIER_INLINE Sides<V> sides_of(Rows<V> rows, V strike) const {
    const V tiny = splat<V>(Format<Real>::tiny);
    Sides<V> sides = {greater(-strike, tiny), greater(strike, tiny), V{}, V{}};
    for (int k = 0; k < plan.long_count; ++k) sides.longs += rows[k], sides.long_slope += rows[k] * slopes[k];
    for (int k = plan.long_count; k < plan.open; ++k) sides.shorts -= rows[k], sides.short_slope -= rows[k] * slopes[k];
    sides.long_slope = Lanes<V>::quotient(sides.long_slope, sides.longs);
    if (plan.long_count < plan.open) sides.short_slope = Lanes<V>::quotient(sides.short_slope, sides.shorts);
    return sides;
  }

  // The first step of `OutwardSearch` alone, which is a quarter quicker. Returns whether in every lane the search would
  // end there, with one crossing near z + shift. A lane whose numbers are not finite fails the tests.
  PANNIER_INLINE bool finds_sole_crossing(V strike, V& z, V& shift) const {
    const Sides<V> start = sides_of(forwards, strike);
    z = (start.long_slope + start.short_slope) * Real(0.5) -
        Lanes<V>::quotient(log_quotient(start.longs, start.shorts), start.long_slope - start.short_slope);
    for (int k = 0; k < plan.open; ++k) means[k] = forwards[k] * exponential((z - slopes[k] * Real(0.5)) * slopes[k]);
    const Sides<V> at_z = sides_of(means, strike);
    // ln(shorts / longs) = 2 atanh(s), and the tests below keep |s| under 0.05.
    const V s = Lanes<V>::quotient(at_z.shorts - at_z.longs, at_z.shorts + at_z.longs);
    const V descent = at_z.long_slope - at_z.short_slope;
    shift = Lanes<V>::quotient(s * polynomial(s * s, 2, 2. / 3, 2. / 5, 2. / 7, 2. / 9), descent);
    V least_long = choose(strike < Real(0), V{}, splat<V>(1e3)), most_long = -least_long;
    V least_short = choose(strike > Real(0), V{}, splat<V>(1e3)), most_short = -least_short;
    for (int k = 0; k < plan.long_count; ++k)
      least_long = lesser(least_long, slopes[k]), most_long = greater(most_long, slopes[k]);
    for (int k = plan.long_count; k < plan.open; ++k)
      least_short = lesser(least_short, slopes[k]), most_short = greater(most_short, slopes[k]);
    const V long_range = most_long - least_long, short_range = most_short - least_short;
    const V steepest = greater(most_long, -least_short), ranges = long_range * long_range + short_range * short_range;
    return !Lanes<V>::any(!((most_short <= least_long) & (splat<V>(0) <= lesser(long_range, short_range)) &
                            (magnitude(z) < steepest + Real(8.5)) & (magnitude(shift) * steepest < Real(0.05)) &
                            (shift * shift * ranges < descent * Real(4e-3))));
  }

  // The undiscounted call: the linear payoff if it pays where the search began, corrected at each crossing.
  PANNIER_INLINE V call(V strike, bool digital, MaskOf<V> is_random) const {
#ifndef __CUDACC__  // the threads of a warp would often take both routes
    if (V z, shift; !Lanes<V>::any(!is_random) && finds_sole_crossing(strike, z, shift))
      return crossing_value(strike, digital, z, shift, splat<V>(1), splat<V>(1));
#endif
    const OutwardSearch<V> search(plan.long_count, plan.open, strike, forwards, slopes);
    V value = {};
    const V start_sign = search.for_each(is_random, means, [&](MaskOf<V> found, V z, V shift, V direction, V sign) {
      value += choose(found, crossing_value(strike, digital, z, shift, direction, sign), V{});
    });
    const V linear = digital ? splat<V>(1) : search.longs.total - search.shorts.total;
    return value + choose(start_sign > Real(0), linear, V{});
  }
};

// One trade of `HorizonValues.packed`. Its underlying's tables start at the two offsets.
template <class Real> struct HorizonTrade {
  enum { header_size = 2, int_count = 6, real_count = 3 };
  int ints_offset, ints_size, reals_offset, reals_size, digital, side;
  Real strike, scale, base;

  PANNIER_INLINE HorizonTrade(const int* ints, const Real* reals, int trade) {
    ints += header_size + trade * int_count, reals += trade * real_count;
    ints_offset = ints[0], ints_size = ints[1], reals_offset = ints[2], reals_size = ints[3];
    digital = ints[4], side = ints[5], strike = reals[0], scale = reals[1], base = reals[2];
  }
};

// What successive trades on one underlying share, besides the scratch rows.
template <class V> struct SharedByStrikes {
  V settled = {};
  MaskOf<V> is_random = {};
};

// The trade's profit. Unless its underlying `is_new`, the scratch rows and `shared` are as the last trade left them.
template <class V>
PANNIER_INLINE V horizon_profit(const HorizonTrade<RealOf<V>>& trade, const ScenarioUnderlying<V>& underlying,
                                bool is_new, Rows<V> moves, SharedByStrikes<V>& shared) {
  using Real = RealOf<V>;
  const HorizonUnderlying<Real>& plan = underlying.plan;
  if (is_new) shared.settled = underlying.move(moves);
  const V strike = trade.strike - shared.settled;
  V call = {}, excess = -strike;
  for (int node = 0; node < plan.nodes; ++node) {
    if (is_new || plan.nodes > 1) {
      underlying.go_to(node);
      shared.is_random = underlying.find_slopes();
    }
    call += underlying.call(strike, trade.digital, shared.is_random) * plan.node_weights()[node];
  }
  for (int k = 0; k < plan.open; ++k) excess += underlying.terms[k];
  // With nothing open, a difference at rounding level is a tie, as in `Problem.effective_strikes`.
  const Real tie = magnitude(trade.strike) * Real(Format<Real>::is_double ? 2e-15 : 1e-6);
  if (plan.open == 0) call = choose(excess > tie, trade.digital ? splat<V>(1) : excess, V{});
  if (trade.digital) call = lesser(greater(call, V{}), splat<V>(1));
  const V value = trade.side == 0 ? excess : trade.side > 0 ? call : trade.digital ? Real(1) - call : call - excess;
  return (value - trade.base) * trade.scale;
}

// Each output is the sum of the profits of `per_output` successive trades.
template <class V>
PANNIER_INLINE void horizon_values(const int* ints, const RealOf<V>* reals, Rows<V> moves, Rows<V> outputs) {
  const int trades = ints[0], per_output = ints[1], count = (trades + per_output - 1) / per_output;
  for (int output = 0; output < count; ++output) outputs[output] = V{};
  SharedByStrikes<V> shared;
  for (int index = 0, last = -1; index < trades; ++index) {
    const HorizonTrade<RealOf<V>> trade(ints, reals, index);
    const ScenarioUnderlying<V> underlying(ints + trade.ints_offset, reals + trade.reals_offset, outputs.from(count));
    outputs[index / per_output] += horizon_profit(trade, underlying, trade.ints_offset != last, moves, shared);
    last = trade.ints_offset;
  }
}

}  // namespace pannier
