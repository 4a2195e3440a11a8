// Sobol, leaped Halton (Kocis and Whiten, 1997) and Philox points, as 32-bit words. A coordinate is a pure function of
// the seed, the scramble (one independent randomisation), the index and the dimension.
#pragma once

#include "lanes.h"

namespace pannier {

constexpr int word_bits = 32;

// Reads `Stream.packed`. Dimensions are Sobol's first, then Halton's, then pseudo-random. `randomised` is 2 if Sobol's
// are only shifted.
struct Stream {
  u32 dimensions, sobol_dimensions, halton_dimensions, seed_low, seed_high, leap, mirrored, randomised;
  const u32 *directions, *bases;

  PANNIER_INLINE explicit Stream(const u32* packed)
      : dimensions(packed[0]), sobol_dimensions(packed[1]), halton_dimensions(packed[2]), seed_low(packed[3]),
        seed_high(packed[4]), leap(packed[5]), mirrored(packed[6]), randomised(packed[7]), directions(packed + 8),
        bases(directions + sobol_dimensions * word_bits) {}
};

// The last word of Philox's counter, which keeps its three uses independent.
enum Purpose : u32 { for_points, for_sobol_scramble, for_halton_scramble };

// A `Word` is a u32 or, on the CPU, a SIMD vector of them with a lane for each of several dimensions.
template <class Word> struct FourWords {
  Word a, b, c, d;
};

// The upper half of a 64-bit product. The CPU specialises it for its vectors.
template <class Word> PANNIER_INLINE Word high_product(u32 factor, Word word) { return u32(u64(factor) * word >> 32); }

// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), keyed by the seed.
template <class Word>
PANNIER_INLINE FourWords<Word> philox(const Stream& stream, u32 counter, Word dimension, u32 scramble,
                                      Purpose purpose) {
  constexpr u32 first = 0xD2511F53u, second = 0xCD9E8D57u;
  FourWords<Word> x = {Word{} + counter, dimension, Word{} + scramble, Word{} + u32(purpose)};
  PANNIER_UNROLL
  for (u32 round = 0; round < 10; ++round)
    x = {high_product(second, x.c) ^ x.b ^ (stream.seed_low + round * 0x9E3779B9u), second * x.c,
         high_product(first, x.a) ^ x.d ^ (stream.seed_high + round * 0xBB67AE85u), first * x.a};
  return x;
}

// In a mirrored (antithetic) stream, paths 2i and 2i + 1 share point i. XOR with `reflection` makes the second 1 - u.
PANNIER_INLINE u32 point_of(const Stream& stream, u32 path) { return path >> stream.mirrored; }
PANNIER_INLINE u32 reflection(const Stream& stream, u32 path) { return 0u - (path & stream.mirrored); }

// Writes the generator of one Sobol dimension for paths below 2^bits: table[0], XOR table[1 + j] for each bit j of
// the path. The scramble is Matousek's (1998): a random lower-triangular matrix on the digits, and a random digital
// shift. `directions` are that dimension's.
template <class Word>
PANNIER_INLINE void sobol_generator(const Stream& stream, u32 scramble, Word dimension, const Word* directions,
                                    int bits, Rows<Word> table) {
  const int mirrored = int(stream.mirrored), used = bits - mirrored;
  const Rows<Word> columns = table.from(1 + mirrored);
  table[0] = Word{};
  const bool has_matrix = stream.randomised == 1;
  for (int j = 0; j < used; ++j) columns[j] = has_matrix ? Word{} : directions[j];
  FourWords<Word> random = {};
  for (int draw = 0; stream.randomised && (draw == 0 || (has_matrix && draw <= used)); ++draw) {
    random = draw % 4 ? FourWords<Word>{random.b, random.c, random.d, Word{}}
                      : philox(stream, u32(draw / 4), dimension, scramble, for_sobol_scramble);
    if (draw == 0) {
      table[0] = random.a;
      continue;
    }
    const int digit = draw - 1;  // direction j has no digit below its j-th
    const Word image = (random.a | 0x80000000u) >> digit;
    for (int j = digit; j < used; ++j) columns[j] ^= image & (0u - ((directions[j] << digit) >> 31));
  }
  for (int j = used - 1; j > 0; --j) columns[j] ^= columns[j - 1];  // Gray-code order
  if (mirrored && bits > 0) table[1] = ~Word{};
}

// The XOR of the generator's columns for the set bits of `path`.
PANNIER_INLINE u32 sobol_offset(Rows<u32> table, u32 path) {
  u32 word = 0;
  for (int j = 1; path; path >>= 1, ++j) word ^= table[j] & (0u - (path & 1));
  return word;
}

PANNIER_INLINE u32 random_word(const Stream& stream, u32 scramble, u32 dimension, u32 path) {
  return philox(stream, point_of(stream, path), dimension, scramble, for_points).a ^ reflection(stream, path);
}

// floor(n / base) for whole n below 2^49. Doubles vectorise, and integer division does not.
PANNIER_INLINE double whole_quotient(double n, double inverse_base) {
  constexpr double rounder = 6755399441055744.0;  // 1.5 * 2^52: adding it rounds to a whole number
  return ((n + 0.5) * inverse_base - 0.5 + rounder) - rounder;
}

// The radical inverse of leap * point for `count` consecutive paths, before any reflection. Each digit d is
// scrambled to (a d + c) mod base, with a and c drawn for its place.
template <int count>
PANNIER_INLINE void halton_uniforms(const Stream& stream, u32 scramble, u32 dimension, u32 first_path, double* out) {
  const u32 prime = stream.bases[dimension];
  // Digits are taken to 2^-32 when scrambled, and otherwise to 2^-48.
  const double base = prime, inverse = 1 / base, resolution = stream.randomised ? 4294967296.0 : 281474976710656.0;
  double rest[count], span = 1;
  for (int lane = 0; lane < count; ++lane) {
    rest[lane] = double(point_of(stream, first_path + u32(lane))) * stream.leap;
    out[lane] = 0;
  }
  for (u32 place = 0; span < resolution; ++place, span *= base) {
    double multiplier = 1, offset = 0;
    if (stream.randomised) {
      const FourWords<u32> random = philox(stream, place, dimension, scramble, for_halton_scramble);
      multiplier = double(1 + u32(u64(random.a) * (prime - 1) >> 32));
      offset = double(u32(u64(random.b) * prime >> 32));
    }
    for (int lane = 0; lane < count; ++lane) {
      const double higher = whole_quotient(rest[lane], inverse);
      const double image = multiplier * (rest[lane] - higher * base) + offset;
      out[lane] = out[lane] * base + (image - whole_quotient(image, inverse) * base);
      rest[lane] = higher;
    }
  }
  for (int lane = 0; lane < count; ++lane) out[lane] /= span;
}

// A word is a coordinate times 2^32 = 4294967296.
PANNIER_INLINE u32 halton_word(const Stream& stream, double uniform, u32 path) {
  return u32(uniform * 4294967296.0) ^ reflection(stream, path);
}

// Randomised points sit at the centre of their cell, so that none is 0 or 1.
PANNIER_INLINE double uniform_of(const Stream& stream, u32 word) {
  return (word + (stream.randomised ? 0.5 : 0.0)) / 4294967296.0;
}

}  // namespace pannier
