// The marginal of a density on each of its axes, from one pass over the masses.
#pragma once

#include <algorithm>
#include <vector>

#include "layout.h"
#include "threads.h"
#include "vectors.h"

namespace meanfield {

// So many columns are summed at a time, which keeps their sums in the nearest cache.
constexpr Index kColumns = 2048;

// Finds the sum of each row of some `matrices`, and returns the sum of each column.
template <class V>
std::vector<Real<V>> fold(const Pool& pool, const Real<V>* values, Index matrices, Index rows,
                          Index columns, Real<V>* of_rows) {
  const Index strips = parts(columns, kColumns);
  std::vector<Real<V>> of_columns(matrices * columns), of_strips(matrices * strips * rows);
  const auto sum_strip = [&](Index task) {
    const Index matrix = task / strips, first = task % strips * kColumns;
    const Index width = std::min(kColumns, columns - first), whole = width - width % kLanes<V>;
    Real<V>* sums = &of_columns[matrix * columns + first];
    for (Index row = 0; row < rows; row++) {
      const Real<V>* line = values + (matrix * rows + row) * columns + first;
      V total{};
      for (Index i = 0; i < whole; i += kLanes<V>) {
        const V value = load<V>(line + i);
        total += value, store(sums + i, load<V>(sums + i) + value);
      }
      Real<V> rest = across_lanes(total, added);
      for (Index i = whole; i < width; i++) rest += line[i], sums[i] += line[i];
      of_strips[task * rows + row] = rest;
    }
  };
  share(pool, matrices * strips, matrices * rows * columns / 4, [&] { return sum_strip; });
  for (Index i = 0; i < matrices * rows; i++) {
    double total = 0;
    for (Index strip = 0; strip < strips; strip++) {
      total += of_strips[(i / rows * strips + strip) * rows + i % rows];
    }
    of_rows[i] = total;
  }
  return of_columns;
}

// There is one of the `lines` for each of the last axes. Any axes before those are a batch.
template <class V>
void marginals(const Pool& pool, const Array& masses, const std::vector<Array>& lines) {
  const auto* values = static_cast<const Real<V>*>(masses.data);
  std::vector<Real<V>> rest;
  Index size = product(masses.shape);
  for (const Array& line : lines) {
    const Index rows = line.shape.back(), batch = product(line.shape) / rows;
    size /= rows;
    rest = fold<V>(pool, values, batch, rows, size / batch, static_cast<Real<V>*>(line.data));
    values = rest.data();
  }
}

}  // namespace meanfield
