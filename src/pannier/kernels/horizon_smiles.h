// Reads an underlying's vol surfaces again in a scenario, from the tables of `Smiles` (horizon.py).
//
// With L and S the values of the long and the short open terms, L_i and S_i those of one price, and X the strike less
// the whole sum, that price is read at the moneyness 1 + X (L_i / L - S_i / S) / (L_i + S_i). That is the rule of
// problem/law/smile_reading.py.
#pragma once

#include "lanes.h"

namespace pannier {

// The vol multiplier of one `PriceSmile` that is read at `level`, with `shift` added to each vol.
template <class V>
PANNIER_INLINE V smile_multiplier(int pillars, int pieces, const RealOf<V>* weights, V level, V shift) {
  const RealOf<V>* cubics = weights + pillars;
  V variance = {};
  for (int pillar = 0; pillar < pillars; ++pillar) {
    V vol = shift + *cubics++;
    for (int piece = 0; piece < pieces; ++piece, cubics += 5) {
      const V t = lesser(greater(level * cubics[0] + cubics[1], V{}), splat<V>(1));
      vol += ((t * cubics[4] + cubics[3]) * t + cubics[2]) * t;
    }
    variance += vol * vol * weights[pillar];
  }
  return Lanes<V>::square_root(greater(variance, V{}));
}

// Multiplies the `vols` of the open `terms`, which are worth `levels` if nothing moves. A negative source is that of
// the term before. Each term has four ints: where its price's reals start, which also tells prices apart, its pillars,
// its pieces, and whether its surface is by strike. The reals begin with the strike, and 1 if vols are shifted.
template <class V>
PANNIER_INLINE void read_smiles(const int* ints, const RealOf<V>* reals, const int* sources, const RealOf<V>* levels,
                                int long_count, int open, Rows<V> moves, V settled, Rows<V> terms, Rows<V> vols) {
  V longs = splat<V>(Format<RealOf<V>>::tiny), shorts = longs, shift = {}, multiplier = {};
  for (int k = 0; k < long_count; ++k) longs += terms[k];
  for (int k = long_count; k < open; ++k) shorts -= terms[k];
  const V excess = reals[0] - settled - (longs - shorts);
  for (int k = 0; k < open; ++k) {
    const int* own = ints + 4 * k;
    if (sources[k] >= 0) shift = moves[sources[k]] * reals[1];
    if (k == 0 || own[0] != own[-4]) {
      V own_longs = {}, own_shorts = {};
      for (int l = 0; l < open; ++l)
        if (ints[4 * l] == own[0]) {
          if (l < long_count) own_longs += terms[l];
          else own_shorts -= terms[l];
        }
      V level = excess * (own_longs / longs - own_shorts / shorts) / (own_longs + own_shorts) + RealOf<V>(1);
      if (own[3]) level *= terms[k] * (1 / levels[k]);
      multiplier = smile_multiplier(own[1], own[2], reals + own[0], level, shift);
    }
    vols[k] *= multiplier;
  }
}

}  // namespace pannier
