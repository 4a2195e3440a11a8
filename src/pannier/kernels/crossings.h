// The solvers of f(z) = 0, where f(z) = sum of e_k exp(b_k z - b_k^2 / 2) - K. The e_k are one path's terms given
// everything but the pre-integrated standard normal z, the slopes b_k are their loadings on z, and K is the strike. A
// root is called a crossing. `cpu_fallback/arrays/crossings.py` states the same in NumPy.
//
// Write f = long - short, where each side is a sum of positive parts. Then h = ln long - ln short has the roots of f
// and is nearly linear. Each logarithm is convex, with a second derivative of at most a quarter of the squared range of
// its slopes, so a parabola bounds h and a step to that parabola's root cannot pass a crossing.
//
// `CrossingSearch` is the general solver. `TaylorCrossing`, `newton_iterate` and `OutwardSearch` are faster on the
// cases that they name: the general one takes up to 3.2, 1.4 and 1.6 times as long there.
//
// V holds one value for each *lane*, which is one path, and a mask selects lanes (lanes.h).
#pragma once

#include "conditioning_plan.h"
#include "elementary.h"

namespace pannier {

// A term's value at z: e exp(b z - b^2 / 2).
template <class V> PANNIER_INLINE V term_at(V term, RealOf<V> slope, V z) {
  return term * exponential((z - slope * RealOf<V>(0.5)) * slope);
}

// ln(top / bottom), kept finite when either is zero.
template <class V> PANNIER_INLINE V log_quotient(V top, V bottom) {
  constexpr RealOf<V> tiny = Format<RealOf<V>>::tiny;
  return logarithm(lesser(greater(top / greater(bottom, splat<V>(tiny)), splat<V>(tiny)), splat<V>(1 / tiny)));
}

// The two sides of f and their derivatives at one z. Those of several ranges of terms add up to those of all.
template <class V> struct Sides {
  V longs, shorts, long_slope, short_slope;
};

// Evaluates the sides for `CrossingSearch`, where all lanes have the same slopes.
template <class V>
PANNIER_INLINE Sides<V> sides_at(V z, int count, Rows<V> terms, const RealOf<V>* slopes, RealOf<V> strike) {
  constexpr RealOf<V> tiny = Format<RealOf<V>>::tiny;
  V longs = splat<V>(greater(-strike, tiny)), shorts = splat<V>(greater(strike, tiny));
  V long_slope = {}, short_slope = {};
  for (int k = 0; k < count; ++k) {
    const V value = term_at(terms[k], slopes[k], z);
    const V long_part = greater(value, V{}), short_part = long_part - value;
    longs += long_part;
    shorts += short_part;
    long_slope += long_part * slopes[k];
    short_slope += short_part * slopes[k];
  }
  return {longs, shorts, long_slope, short_slope};
}

// The longest step that cannot pass a crossing: the positive root t of height + slope t - curvature t^2 / 2, where
// `height` is |h| and `slope` is its derivative along the search. Just after a crossing, the height is zero and rising.
template <class V> PANNIER_INLINE V safe_step(V height, V slope, V curvature, MaskOf<V> has_crossed) {
  using Real = RealOf<V>;
  height = choose(has_crossed, V{}, greater(height, V{}));
  slope = choose(has_crossed, magnitude(slope), slope);
  curvature += Real(1e-12);
  const V radical = Lanes<V>::square_root(slope * slope + Real(2) * curvature * height);
  const MaskOf<V> falling = slope < Real(0);
  return choose(falling, Real(2) * height, radical + slope) / choose(falling, radical - slope, curvature);
}

// Finds every crossing between `plan.lowest` and `plan.highest`, in increasing order, by safe steps. Near a crossing
// they converge as fast as Newton's.
template <class V> struct CrossingSearch {
  using Real = RealOf<V>;
  V position, side;  // side is +1 where f > 0, else -1, and 0 before the first evaluation
  V crossing;        // the latest one, after which the sign of f is `side`
  V least_step;      // grows by 8% a step up to 0.25, so that legs which all but cancel do not stall it
  MaskOf<V> found;

  PANNIER_INLINE CrossingSearch(const Conditioning<Real>& plan, MaskOf<V> wanted)
      : position(wanted ? splat<V>(plan.lowest) : splat<V>(plan.highest)), side{}, crossing{},
        least_step(splat<V>(Real(4e-4))), found{} {}

  // Moves each lane to its next crossing, and returns whether any lane has one.
  PANNIER_INLINE bool advance(const Conditioning<Real>& plan, Real strike, Rows<V> terms) {
    found = MaskOf<V>{};
    for (MaskOf<V> moving = position < plan.highest; Lanes<V>::any(moving); moving = (position < plan.highest) & !found)
      take_step(plan, sides_at(position, plan.terms, terms, plan.slopes, strike), moving);
    return Lanes<V>::any(found);
  }

  // One step of the lanes that are `moving`, from the sides at `position`.
  PANNIER_INLINE void take_step(const Conditioning<Real>& plan, const Sides<V>& at, MaskOf<V> moving) {
    const V h = log_quotient(at.longs, at.shorts), h_slope = at.long_slope / at.longs - at.short_slope / at.shorts;
    side = (side == Real(0)) ? (h > Real(0) ? splat<V>(1) : splat<V>(-1)) : side;
    const V height = side * h, slope = side * h_slope;
    const V newton = height / greater(-slope, splat<V>(Format<Real>::tiny));
    // Only rounding, or the least step, can carry h past zero.
    const MaskOf<V> passed = height < Real(0), near = magnitude(newton) < Format<Real>::root_tolerance;
    const MaskOf<V> arrived = moving & (passed | ((slope < Real(0)) & near));
    crossing = arrived ? position + clamp(newton, Real(1e-3)) : crossing;
    side = arrived ? -side : side;
    const V curvature = side > Real(0) ? splat<V>(plan.short_curvature) : splat<V>(plan.long_curvature);
    const V step = safe_step(height, slope, curvature, arrived);
    // Within eight least steps of a crossing the least step gives way, or it would overshoot.
    const MaskOf<V> closing = (!arrived) & (slope < Real(0)) & (newton < Real(8) * least_step);
    position = moving ? position + greater(step, closing ? newton * Real(0.125) : least_step) : position;
    least_step = moving ? lesser(least_step * Real(1.08), splat<V>(0.25)) : least_step;
    found = found | arrived;
  }
};

// The sums over terms that `TaylorCrossing` starts from. Those of several ranges of terms add up to those of all.
template <class V> struct TaylorSums {
  V taylor[taylor_terms] = {};              // the coefficients of f + K, in powers of z - mean_root
  V least_slopes[monotone_intervals] = {};  // a lower bound of f' on each interval of the range

  PANNIER_INLINE TaylorSums() {}
  PANNIER_INLINE TaylorSums(const Conditioning<RealOf<V>>& plan, const StrikeTable<RealOf<V>>& table, Rows<V> terms) {
    for (int k = 0; k < plan.terms; ++k) {
      const V term = terms[k], at_root = term * table.root_factors[k];
      PANNIER_UNROLL
      for (int j = 0; j < taylor_terms; ++j) taylor[j] += at_root * plan.powers[k * taylor_terms + j];
      PANNIER_UNROLL
      for (int j = 0; j < monotone_intervals; ++j)
        least_slopes[j] += term * plan.slope_bounds[k * monotone_intervals + j];
    }
  }
};

// Solves the usual case of a simulated path, where f rises over the whole range and crosses near `mean_root`, the root
// of the conditional mean. It exists because a Taylor series about that root takes no exponential for each term, where
// a search takes one at each step.
template <class V> struct TaylorCrossing {
  using Real = RealOf<V>;
  V taylor[taylor_terms];
  V shift;             // the crossing less mean_root
  MaskOf<V> is_valid;  // elsewhere `CrossingSearch` must be used

  PANNIER_INLINE TaylorCrossing(const Conditioning<Real>& plan, const StrikeTable<Real>& table, Rows<V> terms)
      : TaylorCrossing(table, TaylorSums<V>(plan, table, terms)) {}

  PANNIER_INLINE TaylorCrossing(const StrikeTable<Real>& table, const TaylorSums<V>& sums) {
    PANNIER_UNROLL
    for (int j = 0; j < taylor_terms; ++j) taylor[j] = sums.taylor[j];
    V least = sums.least_slopes[0];
    PANNIER_UNROLL
    for (int j = 1; j < monotone_intervals; ++j) least = lesser(least, sums.least_slopes[j]);

    const V floor = splat<V>(table.mean_slope * Real(1e-6)), slope = greater(taylor[1], floor);
    const V gap = table.strike - taylor[0];
    shift = Lanes<V>::quotient(
        gap * slope, greater(slope * slope + gap * taylor[2], floor * floor));  // Halley's step, then three of Newton's
    V step = {};
    PANNIER_UNROLL
    for (int iteration = 0; iteration < 3; ++iteration) {
      shift = clamp(shift, 2);
      V value = taylor[taylor_terms - 1], derivative = {};
      PANNIER_UNROLL
      for (int j = taylor_terms - 2; j >= 0; --j) {
        derivative = derivative * shift + value;
        value = value * shift + taylor[j];
      }
      step = Lanes<V>::quotient(value - table.strike, greater(derivative, floor));
      shift -= step;
    }
    is_valid =
        (least > Real(0)) & (magnitude(step) < Format<Real>::root_tolerance) & (magnitude(shift) < table.taylor_radius);
  }

  // f + K at z = mean_root + offset.
  PANNIER_INLINE V sum_at(V offset) const {
    V value = taylor[taylor_terms - 1];
    PANNIER_UNROLL
    for (int j = taylor_terms - 2; j >= 0; --j) value = value * offset + taylor[j];
    return value;
  }
};

// Returns Newton's next iterate for h = 0, where each term has the sign of its slope, so that f rises everywhere and
// has one crossing. It exists for the quadrature, which is timed in microseconds: it starts near the crossing, needs no
// guards, and lets the steps of many nodes overlap in the processor. The iterate stays within 40, beyond which the
// normal density underflows.
template <class V>
PANNIER_INLINE V newton_iterate(V z, int count, Rows<V> terms, const RealOf<V>* slopes, RealOf<V> strike) {
  using Real = RealOf<V>;
  V longs = splat<V>(greater(-strike, Real(0))), shorts = splat<V>(greater(strike, Real(0)));
  V long_slope = {}, short_slope = {};
  for (int k = 0; k < count; ++k) {
    const V value = term_at(terms[k], slopes[k], z);
    if (slopes[k] > 0) longs += value, long_slope += value * slopes[k];
    else shorts -= value, short_slope -= value * slopes[k];
  }
  return clamp(z - logarithm(longs / shorts) / (long_slope / longs - short_slope / shorts), 40);
}

// The long (`sign` 1) or the short (-1) side of f where each lane has its own slopes: the terms from `first` up to
// `last`, and the strike if it falls on this side, as a `constant` whose slope is zero.
template <class V> struct SideOfSum {
  using Real = RealOf<V>;
  int first, last;
  Real sign;
  V constant, total, mean_slope, least_slope, most_slope;

  PANNIER_INLINE SideOfSum(int begin, int end, Real side, V strike, Rows<V> terms, Rows<V> slopes)
      : first(begin), last(end), sign(side), constant(greater(-sign * strike, V{})), total(constant), mean_slope{},
        least_slope(choose(constant > Real(0), V{}, splat<V>(1e3))), most_slope(-least_slope) {
    for (int k = first; k < last; ++k) {
      total += terms[k] * sign;
      mean_slope += terms[k] * sign * slopes[k];
      least_slope = lesser(least_slope, slopes[k]);
      most_slope = greater(most_slope, slopes[k]);
    }
    mean_slope = Lanes<V>::quotient(mean_slope, greater(total, splat<V>(Format<Real>::tiny)));
  }

  // A bound on the second derivative of this side's logarithm in z.
  PANNIER_INLINE V curvature() const { return (most_slope - least_slope) * (most_slope - least_slope) * Real(0.25); }

  // Returns this side at z. Writes its logarithm's derivative to `log_slope`, and each term at z to `values`.
  PANNIER_INLINE V value_at(V z, Rows<V> terms, Rows<V> slopes, Rows<V> values, V& log_slope) const {
    V sum = {}, derivative = {};
    for (int k = first; k < last; ++k) {
      values[k] = terms[k] * exponential((z - slopes[k] * Real(0.5)) * slopes[k]);
      sum += values[k];
      derivative += values[k] * slopes[k];
    }
    sum = greater(constant + sum * sign, splat<V>(Format<Real>::tiny));
    log_slope = Lanes<V>::quotient(derivative * sign, sum);
    return sum;
  }
};

// Finds every crossing to about 1e-3 where each lane has its own slopes, by safe steps in both directions from the
// root of h's linear approximation. It exists for risk scenarios, which have no common root to expand about: there it
// usually evaluates f once, where `CrossingSearch` must cross the whole range.
template <class V> struct OutwardSearch {
  using Real = RealOf<V>;
  Rows<V> terms, slopes;
  SideOfSum<V> longs, shorts;

  // The first `long_count` of the `count` terms are positive, and the rest are not.
  PANNIER_INLINE OutwardSearch(int long_count, int count, V strike, Rows<V> term_rows, Rows<V> slope_rows)
      : terms(term_rows), slopes(slope_rows), longs(0, long_count, 1, strike, terms, slopes),
        shorts(long_count, count, -1, strike, terms, slopes) {}

  // Calls visit(found, z, shift, direction, sign) for each crossing. In the lanes `found` it is near z + shift, f has
  // `sign` beyond it in `direction`, and `values` holds the terms at z. Returns the sign of f where the search began.
  template <class Visit> PANNIER_INLINE V for_each(MaskOf<V> wanted, Rows<V> values, Visit visit) const {
    constexpr Real tolerance = Real(1e-3);
    const MaskOf<V> may_cross = wanted & (longs.total > Real(0)) & (shorts.total > Real(0));
    // Descartes' rule of signs: if no short slope is above a long one, there is at most one crossing.
    const MaskOf<V> may_recross = longs.least_slope < shorts.most_slope;
    const V steepest =
        greater(greater(longs.most_slope, -longs.least_slope), greater(shorts.most_slope, -shorts.least_slope));
    const V limit = steepest + Real(8.5);  // each term has about 1e-17 of its mean beyond it
    const V gap = longs.mean_slope - shorts.mean_slope;
    const V guess = (longs.mean_slope + shorts.mean_slope) * Real(0.5) -
                    log_quotient(longs.total, shorts.total) / greater(gap, splat<V>(1e-20));
    const V start = choose(gap > Real(0), lesser(greater(guess, -limit), limit), V{});

    // Sides that are equal but for rounding count as f = 0.
    const V above = shorts.total * Real(Format<Real>::is_double ? 1 + 1e-9 : 1 + 1e-6);
    V start_sign = choose(longs.total > above, splat<V>(1), splat<V>(-1)), direction = {};
    for (int pass = 0; pass < 2; ++pass) {
      MaskOf<V> active = pass ? may_cross & may_recross : may_cross;
      V position = start, sign = start_sign;
      direction = -direction;
      for (bool is_first = pass == 0; Lanes<V>::any(active);) {
        V shift, step = {};
        MaskOf<V> arrived, moving;
        do {
          V long_slope, short_slope;
          const V long_value = longs.value_at(position, terms, slopes, values, long_slope);
          const V h = log_quotient(long_value, shorts.value_at(position, terms, slopes, values, short_slope));
          if (is_first) {
            sign = start_sign = choose(may_cross, choose(h > Real(0), splat<V>(1), splat<V>(-1)), start_sign);
            direction = -sign;
            is_first = false;
          }
          const V height = sign * h, descent = sign * direction * (short_slope - long_slope);
          const V newton = height / greater(descent, splat<V>(Format<Real>::tiny));
          // A sole crossing is accepted from farther off, if Newton's step has an error within the tolerance and
          // moves no term by more than 5%.
          const MaskOf<V> is_accurate =
              (!may_recross) & (magnitude(newton) * steepest < Real(0.05)) &
              (newton * newton * (longs.curvature() + shorts.curvature()) < tolerance * descent);
          arrived = active & ((newton < tolerance) | is_accurate);
          shift = direction * choose(is_accurate, newton, clamp(newton, tolerance));
          moving = active & !arrived;
          if (!Lanes<V>::any(moving | (arrived & may_recross))) break;  // the usual case, which needs no further step
          const V curvature = choose(choose(arrived, -sign, sign) > Real(0), shorts.curvature(), longs.curvature());
          step = lesser(greater(safe_step(height, -descent, curvature, arrived), splat<V>(tolerance)), splat<V>(100));
          position = choose(moving, position + direction * step, position);
          active = active & (direction * position <= limit);
        } while (Lanes<V>::any(moving & active));
        if (Lanes<V>::any(arrived)) visit(arrived, position, shift, direction, -sign);
        position += shift + direction * step;
        sign = -sign;
        active = arrived & may_recross & (direction * position <= limit);
      }
    }
    return start_sign;
  }
};

// The mass of N(slope, 1) on the region f > 0 is 1 if f(0) > 0, plus this for each crossing: the signed mass of the
// tail that points away from zero, so that nothing cancels. `side` is the sign of f above the crossing.
template <class V> PANNIER_INLINE V tail_mass(V crossing, V side, RealOf<V> slope) {
  const V outward = crossing < RealOf<V>(0) ? splat<V>(-1) : splat<V>(1);
  return side * outward * normal_distribution(outward * (slope - crossing));
}

}  // namespace pannier
