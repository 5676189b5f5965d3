// The lines of one panel, as the numerics see them: a vector for each cell along the swept axis.
#pragma once

#include <algorithm>
#include <vector>

#include "vectors.h"

namespace meanfield {

// The swept axis.
struct Axis {
  int cells;
  bool periodic;

  // A line with walls is half of a circle, whose other half is its mirror image.
  int period() const { return periodic ? cells : 2 * cells; }
};

// A panel with ghost cells on each side, which stand for those round the circle or in the mirror.
template <class V>
class Line {
 public:
  Line(Axis axis, int ghosts) : axis_(axis), ghosts_(ghosts), store_(axis.cells + 2 * ghosts) {}

  V* cells() { return store_.data() + ghosts_; }

  // Returns the cells, with so many ghosts filled in on each side.
  const V* with_ghosts(int count) {
    V* line = cells();
    for (int n = axis_.cells, k = 0; k < count; k++) {
      line[-1 - k] = line[axis_.periodic ? n - 1 - k : k];
      line[n + k] = line[axis_.periodic ? k : n - 1 - k];
    }
    return line;
  }

  void clear(int ghosts) { std::fill_n(cells() - ghosts, axis_.cells + 2 * ghosts, V{}); }

  // The transpose of `with_ghosts`: adds each ghost to the cell that it stands for.
  void fold_ghosts(int count) {
    V* line = cells();
    for (int n = axis_.cells, k = 0; k < count; k++) {
      line[axis_.periodic ? n - 1 - k : k] += line[-1 - k];
      line[axis_.periodic ? k : n - 1 - k] += line[n + k];
    }
  }

 private:
  Axis axis_;
  int ghosts_;
  std::vector<V> store_;
};

}  // namespace meanfield
