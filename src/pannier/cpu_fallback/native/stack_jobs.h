// The primitives of a stack, as jobs that threads share (row_threads.h). Each job keeps its arrays alive.
// `Backend` and `SetUpBackend`, in kernels/, say what they return. Sizes are not checked: the only caller is
// compiled.py.
#pragma once

#include "arrays.h"
#include "row_threads.h"
#include "stack_set_up.h"
#include "stacked_sums.h"

namespace pannier {

inline StackedTables stacked_tables(In<int> ints, In<double> reals, In<double> factors) {
  return {ints.data(), reals.data(), factors.data(), int(factors.shape(1)), int(reals.shape(1))};
}

inline SharedNormals shared_normals(In<double> tiles, In<int> path_runs, Out<double> out) {
  return {tiles.data(), path_runs.data(), Index(path_runs.size()), Index(out.shape(1))};
}

// `rows` are 64-bit integers, and `out` is (rows, runs).
inline RowJob* sum_stacked(In<int> ints, In<double> reals, In<double> factors, In<int64_t> rows, In<double> tiles,
                           In<int> path_runs, Out<double> out) {
  return new RowJob(rows.size(), [=](SharedRows& entries) {
    stacked_sums(stacked_tables(ints, reals, factors), reinterpret_cast<const Index*>(rows.data()), entries,
                 shared_normals(tiles, path_runs, out), out.data());
  });
}

// The same, with `StackedGreeks.tables` and `sizes`. `out` is (rows, runs, outputs).
inline RowJob* sum_stacked_greeks(In<int> ints, In<double> reals, In<double> factors, In<int> link_ints,
                                  In<double> link_reals, int links, int drivers, int columns, In<int64_t> rows,
                                  In<double> tiles, In<int> path_runs, Out<double> out) {
  return new RowJob(rows.size(), [=](SharedRows& entries) {
    stacked_greek_sums(stacked_tables(ints, reals, factors), link_ints.data(), link_reals.data(),
                       {int(factors.shape(1)), links, drivers, columns}, reinterpret_cast<const Index*>(rows.data()),
                       entries, shared_normals(tiles, path_runs, out), out.data());
  });
}

// `terms` gets the first four fields of `DesignSearch`, and `scalars` the rest.
inline RowJob* search_design_points(In<double> forwards, In<double> strikes, In<double> covariance, int direction_steps,
                                    int root_steps, double farthest, Out<double> terms, Out<double> scalars) {
  const Index count = forwards.shape(0), width = forwards.shape(1);
  return new RowJob(count, [=](SharedRows& rows) {
    DesignSearch search(width);
    rows.for_each([&](Index row) {
      search.run(forwards.data() + row * width, strikes.data()[row], covariance.data() + row * width * width,
                 direction_steps, root_steps, farthest);
      const double found[4] = {search.root, search.step, search.variance, search.probability};
      for (int k = 0; k < 4; ++k) {
        search.rows.store(k, terms.data() + (k * count + row) * width);
        scalars.data()[k * count + row] = found[k];
      }
    });
  });
}

inline RowJob* find_control_moments(In<double> covariance, In<double> slopes, In<double> of_u, Out<double> out) {
  const Index count = slopes.shape(0), width = slopes.shape(1);
  return new RowJob(count, [=](SharedRows& rows) {
    ControlMoments moments(width);
    rows.for_each([&](Index row) {
      const Index at = row * width;
      moments.run(covariance.data() + at * width, slopes.data() + at, of_u.data() + at, out.data() + row, count);
    });
  });
}

inline RowJob* find_residual_factors(In<double> covariance, In<double> direction, In<double> slopes, In<double> weights,
                                     In<double> starts, int steps, double ridge, Out<double> factors,
                                     Out<double> shares) {
  const Index width = slopes.shape(1), components = starts.shape(0);
  return new RowJob(slopes.shape(0), [=](SharedRows& rows) {
    ResidualFactors roots(width, starts.data(), components, steps, ridge);
    rows.for_each([&](Index row) {
      const Index at = row * width;
      roots.run(covariance.data() + at * width, direction.data() + at, slopes.data() + at, weights.data() + at,
                factors.data() + at * (width - 1), shares.data() + row * components);
    });
  });
}

}  // namespace pannier
