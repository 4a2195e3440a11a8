// A product rule over the price given everything but z, of a few terms whose sum rises with z.
// `arrays/quadrature.py` states the same in NumPy.
#pragma once

#include "elementary.h"
#include "few_factors.h"
#include "simd.h"

namespace pannier {

struct Rule {
  const double *places, *masses;
  int order;
};

// A vector of nodes: each term there, less its factor in z, the nodes' weights, and the search for their crossings.
struct Nodes {
  using V = Vector<double>;
  V terms[most_terms], weights, z, step;

  // Newton's method on ln(long side / short side), which is nearly straight.
  void improve(const List& slopes, double strike) {
    V longs = splat<V>(greater(-strike, 0.0)), shorts = splat<V>(greater(strike, 0.0));
    V long_slope = {}, short_slope = {};
    for (int k = 0; k < int(slopes.size()); ++k) {
      const V value = terms[k] * exponential((z - slopes[k] * 0.5) * slopes[k]);
      if (slopes[k] > 0) longs += value, long_slope += value * slopes[k];
      else shorts -= value, short_slope -= value * slopes[k];
    }
    const V next = clamp(z - logarithm(longs / shorts) / (long_slope / longs - short_slope / shorts), 40.0);
    step = magnitude(next - z);
    z = next;
  }
};

// A step at a time for all the nodes, whose work then overlaps. A crossing that has not settled is put far away.
inline void find_crossings(std::vector<Nodes>& all, const List& slopes, double strike, double close_enough) {
  using V = Nodes::V;
  for (Nodes& nodes : all) nodes.z = V{}, nodes.step = splat<V>(1);
  bool moved = true;
  for (int iteration = 0; iteration < 30 && moved; ++iteration) {
    moved = false;
    for (Nodes& nodes : all)
      if (Lanes<V>::any(nodes.step > close_enough)) nodes.improve(slopes, strike), moved = true;
  }
  for (Nodes& nodes : all) nodes.z = nodes.step > close_enough ? splat<V>(1e30) : nodes.z;
}

inline std::vector<Nodes> product_nodes(const List& forwards, const Table& factors, const std::vector<Rule>& rules,
                                        int& count) {
  constexpr int lanes = lane_count<double>;
  const int terms = forwards.size(), dimensions = rules.size();
  std::vector<Nodes> all;
  for (int digits[most_terms] = {}; !digits[dimensions];) {
    double weight = 1;
    for (int j = 0; j < dimensions; ++j) weight *= rules[j].masses[digits[j]];
    if (weight > 1e-22) {
      if (count % lanes == 0) all.emplace_back();
      for (int j = 0; j < dimensions; ++j)
        for (int k = 0; k < terms; ++k)
          all.back().terms[k][count % lanes] += (rules[j].places[digits[j]] - factors[j][k] / 2) * factors[j][k];
      all.back().weights[count++ % lanes] = weight;
    }
    for (int j = 0; ++digits[j] == (j < dimensions ? rules[j].order : 0); ++j) digits[j] = 0;
  }
  for (Nodes& nodes : all)
    for (int k = 0; k < terms; ++k) nodes.terms[k] = exponential(nodes.terms[k]) * forwards[k];
  return all;
}

// The count of nodes and, for each strike, the means of the price, of its ingredients' size and of the crossing.
inline std::tuple<int, List, List, List> product_rule(const List& forwards, const List& slopes, const Table& factors,
                                                      const List& strikes, bool digital, double side,
                                                      const std::vector<Rule>& rules) {
  using V = Nodes::V;
  int count = 0;
  std::vector<Nodes> all = product_nodes(forwards, factors, rules, count);
  List means[3];
  for (const double strike : strikes) {
    // A step leaves about its square, and an option's price is flat at the crossing, which squares that again.
    find_crossings(all, slopes, strike, digital ? 3e-8 : 1e-4);
    V sums[3] = {};
    for (const Nodes& nodes : all) {
      const V z = nodes.z, chance = normal_distribution(-side * z);
      V price = digital ? chance : -side * strike * chance, size = magnitude(price);
      for (int k = 0; k < int(slopes.size()) && !digital; ++k) {
        const V paid = nodes.terms[k] * normal_distribution(side * (slopes[k] - z));
        price += side * paid;
        size += magnitude(paid);
      }
      sums[0] += price * nodes.weights, sums[1] += size * nodes.weights, sums[2] += z * nodes.weights;
    }
    for (int output = 0; output < 3; ++output) {
      means[output].push_back(0);
      for (int lane = 0; lane < lane_count<double>; ++lane) means[output].back() += sums[output][lane];
    }
  }
  return {count, means[0], means[1], means[2]};
}

}  // namespace pannier
