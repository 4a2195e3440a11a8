// An option's expected payoff at a risk horizon. A lane is a scenario, and its inputs are the log moves of prices.
//
// Given the scenario's own leading factor z, the sum has the mean M(z) and the variance v(z). The payoff on the mean
// has a closed form at the crossings of the strike, and each crossing adds phi(z) v / (2 |M'|) for the variance.
// Residual factors that are too strong for that expansion are taken out first, by quadrature.
#pragma once

#include "elementary.h"

namespace pannier {

// Reads `HorizonValues.packed`. The settled terms come first, then the open ones that are long, then the short.
template <class Real> struct HorizonPlan {
  int settled, open, longs, width, nodes, digital, side;
  const int* sources;
  Real strike, least_lead;
  const Real *elasticities, *levels, *covariance, *spare_slopes, *node_weights, *node_factors;

  PANNIER_INLINE HorizonPlan(const int* ints, const Real* reals)
      : settled(ints[0]), open(ints[1]), longs(ints[2]), width(ints[3]), nodes(ints[4]), digital(ints[5]),
        side(ints[6]), sources(ints + 7), strike(reals[0]), least_lead(reals[1]), elasticities(reals + 2),
        levels(elasticities + Index(settled + open) * width), covariance(levels + settled + open),
        spare_slopes(covariance + Index(open) * open), node_weights(spare_slopes + open),
        node_factors(node_weights + nodes) {}

  // A term whose first source is negative moves as the one before it, whose multiplier is still in `multiplier`.
  template <class V> PANNIER_INLINE V term(int k, Rows<V> moves, V& multiplier) const {
    if (sources[Index(k) * width] >= 0) {
      V move = {};
      for (Index at = Index(k) * width; at < Index(k + 1) * width; ++at) move += moves[sources[at]] * elasticities[at];
      multiplier = exponential(move);
    }
    return multiplier * levels[k];
  }
};

// The long or the short terms, with the strike if it is on their side.
template <class V> struct SideOfSum {
  using Real = RealOf<V>;
  int first, last;
  Real sign;
  V constant, total, mean_slope, least_slope, most_slope;

  PANNIER_INLINE SideOfSum(int first, int last, Real sign, V strike, Rows<V> forwards, Rows<V> slopes)
      : first(first), last(last), sign(sign), constant(greater(-sign * strike, V{})), total(constant), mean_slope{},
        least_slope(constant > Real(0) ? V{} : splat<V>(1e3)), most_slope(-least_slope) {
    for (int k = first; k < last; ++k) {
      total += forwards[k] * sign;
      mean_slope += forwards[k] * sign * slopes[k];
      least_slope = lesser(least_slope, slopes[k]);
      most_slope = greater(most_slope, slopes[k]);
    }
    mean_slope = Lanes<V>::quotient(mean_slope, greater(total, splat<V>(Format<Real>::tiny)));
  }

  // A bound on the second derivative of its logarithm in z.
  PANNIER_INLINE V curvature() const { return (most_slope - least_slope) * (most_slope - least_slope) * Real(0.25); }

  // Its mean given z, and the derivative of that mean's logarithm. Each term's own mean is left in `means`.
  PANNIER_INLINE V mean_at(V z, Rows<V> forwards, Rows<V> slopes, Rows<V> means, V& growth) const {
    V sum = {}, rise = {};
    for (int k = first; k < last; ++k) {
      means[k] = forwards[k] * exponential((z - slopes[k] * Real(0.5)) * slopes[k]);
      sum += means[k];
      rise += means[k] * slopes[k];
    }
    sum = greater(constant + sum * sign, splat<V>(Format<Real>::tiny));
    growth = Lanes<V>::quotient(rise * sign, sum);
    return sum;
  }
};

template <class V> struct ScenarioOption {
  using Real = RealOf<V>;
  const HorizonPlan<Real>& plan;
  V strike;
  Rows<V> forwards, slopes, means;

  // b = C e / sqrt(e' C e), or the plan's spare direction where the terms cancel to first order. Returns where the
  // sum is random at all: twins cancel to second order too, and would cross the strike with every rounding error.
  PANNIER_INLINE MaskOf<V> find_slopes() const {
    V variance = {}, gross = {};
    for (int k = 0; k < plan.open; k += 2) {  // two rows at a time, which share their loads; an odd last one repeats
      const int next = k + 1 < plan.open ? k + 1 : k;
      const Real *row = plan.covariance + Index(k) * plan.open, *next_row = plan.covariance + Index(next) * plan.open;
      V product = {}, next_product = {};
      for (int l = 0; l < plan.open; ++l) {
        product += forwards[l] * row[l];
        next_product += forwards[l] * next_row[l];
      }
      slopes[k] = product;
      slopes[next] = next_product;
    }
    for (int k = 0; k < plan.open; ++k) {
      variance += forwards[k] * slopes[k];
      gross += forwards[k] * forwards[k] * plan.covariance[Index(k) * (plan.open + 1)];
    }
    const MaskOf<V> leads = variance > gross * (plan.least_lead + Real(Format<Real>::is_double ? 0 : 1e-5));
    const V unit = Real(1) / Lanes<V>::root(greater(variance, splat<V>(Format<Real>::tiny)));
    for (int k = 0; k < plan.open; ++k) slopes[k] = leads ? slopes[k] * unit : splat<V>(plan.spare_slopes[k]);
    const V least = gross * Real(Format<Real>::is_double ? 1e-11 : 1e-6);
    if (!Lanes<V>::any(variance <= least)) return variance > least;
    for (int k = 0; k < plan.open; ++k) {
      const Real* row = plan.covariance + Index(k) * plan.open;
      for (int l = 0; l < plan.open; ++l) variance += forwards[k] * forwards[l] * (row[l] * row[l] / 2);
    }
    return variance > least;
  }

  // What a crossing adds to a call: the tail beyond it, where the excess has the sign `after`, and the variance's term.
  // It is about `shift` from z, where the means were last found: a series moves them, and Newton's method finishes.
  template <bool digital> PANNIER_INLINE V crossing_value(V z, V shift, V heading, V after) const {
    V excess = -strike, rise = {}, bend = {}, variance = {}, variance_rise = {};
    for (int k = 0; k < plan.open; ++k) {
      const Real* row = plan.covariance + Index(k) * plan.open;
      const V slope = slopes[k];
      excess += means[k] *= polynomial(slope * shift, 1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720);
      const auto weighted = [&](int l) {
        const V residual = row[l] - slope * slopes[l];
        return means[l] * residual * polynomial(residual, 1, 1. / 2, 1. / 6);
      };
      V with_earlier = weighted(k) * Real(0.5), their_rise = with_earlier * slope;
      for (int l = 0; l < k; ++l) {
        const V part = weighted(l);
        with_earlier += part;
        their_rise += part * slopes[l];
      }
      variance += Real(2) * means[k] * with_earlier;
      variance_rise += Real(2) * means[k] * (with_earlier * slope + their_rise);
      rise += means[k] * slope;
      bend += means[k] * slope * slope;
    }
    variance = greater(variance, V{});
    const V step = -clamp(Lanes<V>::quotient(excess * rise, rise * rise + Real(1e-30)), Real(1e-3));
    z += shift + step;
    // M' squared, kept from zero by what is exact where the mean only touches the strike.
    const V fourth = rise * rise * rise * rise + variance * (Real(2.4) * bend * bend + Real(0.25) * variance);
    const V square = Lanes<V>::root(greater(fourth, splat<V>(Format<Real>::tiny)));
    const V density = normal_density(z), weight = density * Real(0.5) / Lanes<V>::root(square);
    const V chance = normal_distribution(-heading * z);
    if constexpr (digital) {  // minus the call's derivative by the strike
      const V run = rise / square;
      return after * chance - weight * run * (variance_rise - variance * (z + bend * run));
    }
    V tail = -strike * chance;
    // F Phi(b - z) needs F exp(-(b - z)^2 / 2), which is the term's mean given z times exp(-z^2 / 2).
    const V height = density * Real(2.5066282746310002);
    for (int k = 0; k < plan.open; ++k) {
      const V x = heading * (slopes[k] - z), mean = means[k] * polynomial(slopes[k] * step, 1, 1, 1. / 2, 1. / 6);
      const V beyond = scaled_tail(magnitude(x)) * (mean * height);
      tail += x > Real(0) ? forwards[k] - beyond : beyond;
    }
    return after * tail + weight * variance;
  }

  // Walks both ways from a guess of the main crossing. On h = ln(long / short) a step to the root of a bounding
  // parabola cannot jump a crossing, and if no short slope is above a long one there is only one.
  PANNIER_INLINE V call() const {
    constexpr Real tiny = Format<Real>::tiny, close = Real(1e-3);
    const MaskOf<V> is_random = find_slopes();
    const SideOfSum<V> up(0, plan.longs, 1, strike, forwards, slopes);
    const SideOfSum<V> down(plan.longs, plan.open, -1, strike, forwards, slopes);
    const auto log_ratio = [&](V top, V bottom) {
      return logarithm(lesser(greater(top / greater(bottom, splat<V>(tiny)), splat<V>(tiny)), splat<V>(1 / tiny)));
    };
    const MaskOf<V> is_open = is_random & (up.total > Real(0)) & (down.total > Real(0));
    const V steepest = greater(greater(up.most_slope, -up.least_slope), greater(down.most_slope, -down.least_slope));
    const V reach = steepest + Real(8.5), gap = up.mean_slope - down.mean_slope;
    const V guess = (up.mean_slope + down.mean_slope) * Real(0.5) -
                    log_ratio(up.total, down.total) / greater(gap, splat<V>(1e-20));
    const V start = gap > Real(0) ? lesser(greater(guess, -reach), reach) : V{};

    const MaskOf<V> may_recross = up.least_slope < down.most_slope;

    const V above = down.total * Real(Format<Real>::is_double ? 1 + 1e-9 : 1 + 1e-6);  // twins tie
    V value = {}, at_start = up.total > above ? splat<V>(1) : splat<V>(-1), heading = {};
    for (int way = 0; way < 2; ++way) {
      MaskOf<V> walking = way ? is_open & may_recross : is_open;
      V position = start, sign = at_start;
      heading = -heading;
      for (bool is_first = way == 0; Lanes<V>::any(walking);) {
        V shift, onward;
        MaskOf<V> arrived, moving;
        do {
          V long_growth, short_growth;
          const V longs = up.mean_at(position, forwards, slopes, means, long_growth);
          const V h = log_ratio(longs, down.mean_at(position, forwards, slopes, means, short_growth));
          if (is_first) {
            sign = at_start = is_open ? (h > Real(0) ? splat<V>(1) : splat<V>(-1)) : at_start;
            heading = -sign;
            is_first = false;
          }
          const V height = sign * h, fall = sign * heading * (short_growth - long_growth);
          const V newton = height / greater(fall, splat<V>(tiny));
          // The only crossing can be taken from farther off, wherever Newton's step lands close to it.
          const MaskOf<V> lands = (!may_recross) & (magnitude(newton) * steepest < Real(0.05)) &
                                  (newton * newton * (up.curvature() + down.curvature()) < close * fall);
          arrived = walking & ((newton < close) | lands);
          shift = heading * (lands ? newton : clamp(newton, close));
          // After a crossing the parabola starts from zero, and bends with the other side.
          const V bending = ((arrived ? -sign : sign) > Real(0) ? down.curvature() : up.curvature()) + Real(1e-12);
          const V radical = Lanes<V>::root(fall * fall + Real(2) * bending * (arrived ? V{} : height));
          const MaskOf<V> nearing = (!arrived) & (fall > Real(0));
          onward = (nearing ? Real(2) * height : radical + magnitude(fall)) / (nearing ? radical + fall : bending);
          onward = lesser(greater(onward, splat<V>(close)), splat<V>(100));
          moving = walking & !arrived;
          position = moving ? position + heading * onward : position;
          walking = walking & (heading * position <= reach);
        } while (Lanes<V>::any(moving & walking));
        if (Lanes<V>::any(arrived)) {
          const V added = plan.digital ? crossing_value<true>(position, shift, heading, -sign)
                                       : crossing_value<false>(position, shift, heading, -sign);
          value += arrived ? added : V{};
        }
        position += shift + heading * onward;
        sign = -sign;
        walking = arrived & may_recross & (heading * position <= reach);
      }
    }
    return value + (at_start > Real(0) ? (plan.digital ? splat<V>(1) : up.total - down.total) : V{});
  }
};

template <class V>
PANNIER_INLINE void horizon_values(const int* ints, const RealOf<V>* reals, Rows<V> moves, Rows<V> outputs) {
  using Real = RealOf<V>;
  const HorizonPlan<Real> plan(ints, reals);
  const Rows<V> terms = outputs.from(1);
  V strike = splat<V>(plan.strike), multiplier = {};
  for (int k = 0; k < plan.settled; ++k) strike -= plan.term(k, moves, multiplier);
  V excess = -strike;
  for (int k = 0; k < plan.open; ++k) excess += terms[k] = plan.term(plan.settled + k, moves, multiplier);

  const Rows<V> forwards = terms.from(plan.open), slopes = forwards.from(plan.open);
  const ScenarioOption<V> option{plan, strike, forwards, slopes, slopes.from(plan.open)};
  V call = {};
  for (int node = 0; node < plan.nodes; ++node) {
    for (int k = 0; k < plan.open; ++k) forwards[k] = terms[k] * plan.node_factors[Index(node) * plan.open + k];
    call += option.call() * plan.node_weights[node];
  }
  // With nothing open, a difference at rounding level is a tie, as in `Problem.effective_strikes`.
  const Real tie = (plan.strike < 0 ? -plan.strike : plan.strike) * Real(Format<Real>::is_double ? 2e-15 : 1e-6);
  if (plan.open == 0) call = excess > tie ? (plan.digital ? splat<V>(1) : excess) : V{};
  if (plan.digital) call = lesser(greater(call, V{}), splat<V>(1));
  outputs[0] = plan.side == 0 ? excess : plan.side > 0 ? call : plan.digital ? Real(1) - call : call - excess;
}

}  // namespace pannier
