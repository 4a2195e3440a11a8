// A tensor-product Gauss-Hermite rule for an option on two to four terms whose sum rises with the normal z (Choi,
// 2018). At each node of the other factors, the price is in closed form once the sum's crossing of the strike is known.
// `arrays/quadrature.py` states the same in NumPy.
//
// The terms are F_k exp(b_k z + sum over j of a_jk x_j), with their drifts, for independent standard normals z and x_j.
// The b_k are the `slopes` and the a_j the `factors`.
#pragma once

#include "crossings.h"
#include "quadrature_factors.h"
#include "simd.h"

namespace pannier {

// The one-dimensional rule of one factor.
struct Rule {
  const double *nodes, *weights;
  int order;
};

// One SIMD vector of nodes: the terms given everything but z, the weights, and Newton's iterate and last step.
struct NodeVector {
  using V = Vector<double>;
  V terms[most_terms], weights, z, step;
};

// Sets each node's z to its crossing, or to 1e30 if Newton's method does not converge. Each pass takes one step at
// every node, so that their latencies overlap.
inline void find_crossings(std::vector<NodeVector>& grid, const List& slopes, double strike, double tolerance) {
  using V = NodeVector::V;
  for (NodeVector& nodes : grid) nodes.z = V{}, nodes.step = splat<V>(1);
  bool moved = true;
  for (int iteration = 0; iteration < 30 && moved; ++iteration) {
    moved = false;
    for (NodeVector& nodes : grid) {
      if (!Lanes<V>::any(nodes.step > tolerance)) continue;
      const V next = newton_iterate<V>(nodes.z, int(slopes.size()), {nodes.terms, 1}, slopes.data(), strike);
      nodes.step = magnitude(next - nodes.z);
      nodes.z = next;
      moved = true;
    }
  }
  for (NodeVector& nodes : grid) nodes.z = nodes.step > tolerance ? splat<V>(1e30) : nodes.z;
}

// Builds the grid, and adds its number of nodes to `count`.
inline std::vector<NodeVector> product_nodes(const List& forwards, const Matrix& factors,
                                             const std::vector<Rule>& rules, int& count) {
  constexpr int lanes = lane_count<double>;
  const int terms = forwards.size(), dimensions = rules.size();
  std::vector<NodeVector> grid;
  using Loadings = VectorType<double, most_terms>::type;
  Loadings loadings[most_terms] = {};
  for (int j = 0; j < dimensions; ++j) std::copy_n(factors[j].begin(), terms, reinterpret_cast<double*>(&loadings[j]));
  int most = 1;
  for (const Rule& rule : rules) most *= rule.order;
  grid.reserve(most / lanes + 1);
  for (int indices[most_terms] = {}; !indices[dimensions];) {
    double weight = 1;
    for (int j = 0; j < dimensions; ++j) weight *= rules[j].weights[indices[j]];
    if (weight > 1e-22) {  // lighter nodes cannot show in double precision
      if (count % lanes == 0) grid.emplace_back();
      Loadings logs = {};
      for (int j = 0; j < dimensions; ++j) logs += (rules[j].nodes[indices[j]] - loadings[j] / 2) * loadings[j];
      for (int k = 0; k < most_terms; ++k) grid.back().terms[k][count % lanes] = logs[k];
      grid.back().weights[count++ % lanes] = weight;
    }
    for (int j = 0; ++indices[j] == (j < dimensions ? rules[j].order : 0); ++j) indices[j] = 0;
  }
  for (NodeVector& nodes : grid)
    for (int k = 0; k < terms; ++k) nodes.terms[k] = exponential(nodes.terms[k]) * forwards[k];
  return grid;
}

// Returns one rule's sums, as `SetUpBackend.product_rules` describes them.
inline std::tuple<int, List, List, List> product_rule(const List& forwards, const List& slopes, const Matrix& factors,
                                                      const List& strikes, bool digital, double side,
                                                      const std::vector<Rule>& rules) {
  using V = NodeVector::V;
  int count = 0;
  std::vector<NodeVector> grid = product_nodes(forwards, factors, rules, count);
  List means[3];  // of the price, of the absolute sum of its parts, and of the crossing
  for (const double strike : strikes) {
    // Newton's error is about the last step squared. A call is stationary in the crossing, which squares that again.
    find_crossings(grid, slopes, strike, digital ? 3e-8 : 1e-4);
    V sums[3] = {};
    for (const NodeVector& nodes : grid) {
      const V z = nodes.z, probability = normal_distribution(-side * z);
      V price = digital ? probability : -side * strike * probability, size = magnitude(price);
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
  return {count, std::move(means[0]), std::move(means[1]), std::move(means[2])};
}

}  // namespace pannier
