// Fits one marginal of the consistent smile, step for step as problem/smiles/fit.py does. marginal.py beside it gives
// the model and its four parameters. The lanes of a vector are strikes.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "elementary.h"
#include "small_matrix.h"

namespace pannier {

class SmileFit {
 public:
  using Four = std::array<double, 4>;
  using Square = std::array<Four, 4>;

  // The numbers of `_SETTINGS` in fit.py, in order.
  struct Settings {
    Four start, lowest, highest, longest_step;
    double asymmetry_penalty, steep_penalty, steep_slope, negative_variance, most_iterations, settled, near;
    double least_slope, least_spread, farthest;
  };

  SmileFit(const double* settings, int points) : rows_(row_count, points) {
    std::copy_n(settings, sizeof(Settings) / sizeof(double), reinterpret_cast<double*>(&settings_));
  }

  // `table` has the strikes, the options' values, the scales of their errors and the first roots, `stride` apart.
  Four run(double at_the_money, const double* table, Index stride) {
    for (int row : {strikes, targets, scales, roots}) rows_.load(row, table + row * stride);
    at_the_money_ = at_the_money;
    Four parameters = settings_.start;
    Linear now = linearise(parameters, roots, roots), next;
    Square second_order = {};
    double damping = 1e-4;
    for (int iteration = 0; iteration < settings_.most_iterations; ++iteration) {
      const Four trial = step(parameters, now, second_order, damping);
      Four steps, changes;
      for (int i = 0; i < 4; ++i) steps[i] = trial[i] - parameters[i];
      const double change = largest_change(now, steps);
      if (!(change > settings_.settled)) break;
      next = linearise(trial, now.first, now.first == roots ? other_roots : roots);
      for (int i = 0; i < 4; ++i) changes[i] = dot(next, i, next, 4) - dot(now, i, next, 4);
      if (change < settings_.near) update_secant(second_order, steps, changes);
      else second_order = {};
      const bool is_better = dot(next, 4, next, 4) <= dot(now, 4, now, 4) * (1 + 1e-9);
      if (is_better) parameters = trial, now = next;
      damping = is_better ? damping / 10 : std::max(10 * damping, 1e-6);
    }
    return parameters;
  }

 private:
  using V = SmallMatrix::V;
  // Each row of roots is followed by the Jacobian's four rows and the residuals.
  enum { strikes, targets, scales, roots, other_roots = roots + 6, row_count = other_roots + 6 };
  static constexpr int penalty_count = 5;

  // The fit near some parameters: its row of roots, and the penalties' part in each of the five rows after that.
  struct Linear {
    int first;
    double penalties[5][penalty_count];
  };

  // A number with its derivatives by the four parameters.
  struct Dual {
    double value;
    Four by = {};
    static Dual chain(double value, double of_a, const Dual& a, double of_b, const Dual& b) {
      Dual result{value};
      for (int i = 0; i < 4; ++i) result.by[i] = of_a * a.by[i] + of_b * b.by[i];
      return result;
    }
    Dual mapped(double result, double slope) const { return chain(result, slope, *this, 0, *this); }
    Dual operator+(const Dual& b) const { return chain(value + b.value, 1, *this, 1, b); }
    Dual operator-(const Dual& b) const { return chain(value - b.value, 1, *this, -1, b); }
    Dual operator*(const Dual& b) const { return chain(value * b.value, b.value, *this, value, b); }
    Dual operator*(double b) const { return mapped(value * b, b); }
    Dual operator/(const Dual& b) const {
      return chain(value / b.value, 1 / b.value, *this, -value / (b.value * b.value), b);
    }
    Dual root() const { return mapped(std::sqrt(value), 0.5 / std::sqrt(value)); }
    Dual sixth() const {
      const double fifth = value * value * value * value * value;
      return mapped(fifth * value, 6 * fifth);
    }
  };

  Linear linearise(const Four& parameters, int from, int to) {
    const Dual level{parameters[0], {1, 0, 0, 0}}, skew{parameters[1], {0, 1, 0, 0}};
    const Dual variance{parameters[2], {0, 0, 1, 0}}, asymmetry{parameters[3], {0, 0, 0, 1}};
    const Dual spread = (variance * variance + Dual{settings_.least_spread * settings_.least_spread}).root();
    const Dual mean = skew + Dual{at_the_money_}, half_range = (asymmetry * asymmetry * 0.25 + spread).root();
    const Dual above = half_range + asymmetry * 0.5, below = half_range - asymmetry * 0.5, outer = variance / spread;
    const double size = at_the_money_ * std::exp(level.value);
    const Dual total = level.mapped(size, size), side_weight = total * outer / (half_range * 2);
    const Dual c[3] = {side_weight * above, total * (Dual{1} - outer), side_weight * below};
    Dual b[3] = {mean - below, mean, mean + above};
    const double least = settings_.least_slope * std::min(at_the_money_, 1.0);
    for (Dual& slope : b)
      if (std::abs(slope.value) < least) slope.value = std::copysign(least, slope.value);
    const auto [lowest, highest] = rising_range(c, b);

    for (int at = 0; at < rows_.vectors; ++at) {
      const V strike = rows_[strikes][at], scale = rows_[scales][at];
      V root = rows_[from][at];
      for (int refinement = 0; refinement < 3; ++refinement) {
        V excess = 1.0 - strike, derivative = {};
        for (int j = 0; j < 3; ++j) {
          const V growth = exponential((root - b[j].value / 2) * b[j].value);
          excess += (growth - 1.0) * (c[j].value / b[j].value), derivative += growth * c[j].value;
        }
        root -= excess / greater(derivative, magnitude(excess) + 1e-300);
        root = lesser(greater(root, splat<V>(lowest)), splat<V>(highest));
      }
      const V side = choose(strike < 1.0, splat<V>(-1), splat<V>(1)), exercised = normal_distribution(-side * root);
      V value = side * (1.0 - strike) * exercised, by[4] = {};
      for (int j = 0; j < 3; ++j) {
        const V distance = b[j].value - root;
        const V by_weight = side * (normal_distribution(side * distance) - exercised) * (1 / b[j].value);
        const V by_slope = (normal_density(distance) - by_weight) * (c[j].value / b[j].value);
        value += by_weight * c[j].value;
        for (int i = 0; i < 4; ++i) by[i] += by_weight * c[j].by[i] + by_slope * b[j].by[i];
      }
      rows_[to][at] = root, rows_[to + 5][at] = (value - rows_[targets][at]) * scale;
      for (int i = 0; i < 4; ++i) rows_[to + 1 + i][at] = by[i] * scale;
    }

    Linear found{to, {}};
    for (int k = 0; k < penalty_count; ++k) {
      const Dual excess =
          k < 3 ? b[k] * (1 / settings_.steep_slope) : variance * ((variance.value < 0) / settings_.negative_variance);
      const Dual penalty = k < 4 ? excess.sixth() * settings_.steep_penalty : asymmetry * settings_.asymmetry_penalty;
      for (int i = 0; i < 5; ++i) found.penalties[i][k] = i < 4 ? penalty.by[i] : penalty.value;
    }
    return found;
  }

  std::array<double, 2> rising_range(const Dual (&c)[3], const Dual (&b)[3]) const {
    std::array<double, 2> ends = {-settings_.farthest, settings_.farthest};
    if (!(c[0].value < 0)) return ends;
    const auto size = [&](int j) { return c[j].value * std::exp(b[j].value * b[j].value / -2); };
    const double r[2] = {-size(0) / size(1), -size(2) / size(1)};
    const double d[2] = {b[0].value - b[1].value, b[2].value - b[1].value};
    for (int end = 0; end < 2; ++end) {
      double z = -std::log(r[end]) / d[end];
      for (int refinement = 0; refinement < 4; ++refinement) {
        const double first = r[0] * std::exp(d[0] * z), second = r[1] * std::exp(d[1] * z);
        z -= (first + second - 1) / (d[0] * first + d[1] * second);
      }
      ends[end] = std::clamp(0.98 * z, -settings_.farthest, settings_.farthest);
    }
    return ends;
  }

  // Of a row of each: 0 to 3 are the Jacobian's, and 4 is the residuals.
  double dot(const Linear& a, int i, const Linear& b, int j) {
    double sum = rows_.dot(rows_[a.first + 1 + i], rows_[b.first + 1 + j]);
    for (int k = 0; k < penalty_count; ++k) sum += a.penalties[i][k] * b.penalties[j][k];
    return sum;
  }

  double largest_change(const Linear& now, const Four& steps) {
    double largest = 0;
    for (int k = -penalty_count; k < rows_.width; ++k) {
      double change = 0;
      for (int i = 0; i < 4; ++i) change += steps[i] * (k < 0 ? now.penalties[i][~k] : rows_.at(now.first + 1 + i, k));
      largest = std::max(largest, std::abs(change));
    }
    return largest;
  }

  // Gaussian elimination, which leaves the solution in `x`. Returns whether every pivot was positive.
  static bool solve(Square matrix, Four& x) {
    bool is_positive = true;
    for (int i = 0; i < 4; ++i) {
      is_positive &= matrix[i][i] > 0;
      for (int row = i + 1; row < 4; ++row) {
        const double multiple = matrix[row][i] / matrix[i][i];
        for (int j = i; j < 4; ++j) matrix[row][j] -= multiple * matrix[i][j];
        x[row] -= multiple * x[i];
      }
    }
    for (int i = 3; i >= 0; --i) {
      for (int j = i + 1; j < 4; ++j) x[i] -= matrix[i][j] * x[j];
      x[i] /= matrix[i][i];
    }
    return is_positive;
  }

  Four step(const Four& parameters, const Linear& now, const Square& second_order, double damping) {
    const auto bounded = [&](int i, double x) { return std::clamp(x, settings_.lowest[i], settings_.highest[i]); };
    Square hessian, system;
    Four gradient, steps = {}, free = {};
    bool is_held[4];
    for (int i = 0; i < 4; ++i) {
      gradient[i] = dot(now, i, now, 4);
      is_held[i] = gradient[i] > 0 ? parameters[i] <= settings_.lowest[i]
                                   : gradient[i] < 0 && parameters[i] >= settings_.highest[i];
      for (int j = 0; j <= i; ++j) hessian[i][j] = hessian[j][i] = dot(now, i, now, j) + (i == j) * (damping + 1e-14);
    }
    for (int at = 0; at < 16; ++at)
      system[at / 4][at % 4] = hessian[at / 4][at % 4] + 1.2 * second_order[at / 4][at % 4];
    if (solve(system, free))
      for (int at = 0; at < 16; ++at) hessian[at / 4][at % 4] += second_order[at / 4][at % 4];
    for (int pass = 0, stopped = 1; pass < 3 && stopped; ++pass) {
      for (int i = 0; i < 4; ++i) {
        system[i] = is_held[i] ? Four{} : hessian[i];
        if (is_held[i]) system[i][i] = 1;
        free[i] = is_held[i] ? steps[i] : -gradient[i];
      }
      solve(system, free);
      stopped = 0;
      for (int i = 0; i < 4; ++i) {
        steps[i] = bounded(i, parameters[i] + free[i]) - parameters[i];
        if (!is_held[i] && std::abs(steps[i] - free[i]) > 1e-14) is_held[i] = true, stopped = 1;
      }
    }
    double excess = 1;
    for (int i = 0; i < 4; ++i) excess = std::max(excess, std::abs(steps[i]) / settings_.longest_step[i]);
    for (int i = 0; i < 4; ++i) steps[i] = bounded(i, parameters[i] + steps[i] / excess);
    return steps;
  }

  static void update_secant(Square& matrix, const Four& steps, Four misses) {
    double length = 0, along = 0;
    for (int i = 0; i < 4; ++i) {
      for (int j = 0; j < 4; ++j) misses[i] -= matrix[i][j] * steps[j];
      length += steps[i] * steps[i], along += misses[i] * steps[i];
    }
    for (int i = 0; i < 4; ++i)
      for (int j = 0; j < 4; ++j)
        matrix[i][j] += (misses[i] * steps[j] + misses[j] * steps[i] - along * steps[i] * steps[j] / length) / length;
  }

  Settings settings_;
  SmallMatrix rows_;
  double at_the_money_ = 0;
};

}  // namespace pannier
