// The order in which a pass visits the lines of a density.
//
// A line is the cells along the swept axis. The innermost few other axes make a plane of lines,
// which is cut into panels of one vector's width. Planes that differ only along axes which the
// drift ignores have the same feet. They are visited in a row, so that one stencil serves them all.
#pragma once

#include <algorithm>
#include <functional>
#include <numeric>
#include <vector>

#include "threads.h"
#include "vectors.h"

namespace meanfield {

using Shape = std::vector<Index>;

inline Index product(const Shape& shape) {
  return std::accumulate(shape.begin(), shape.end(), Index{1}, std::multiplies<>());
}

inline Index parts(Index whole, Index part) { return (whole + part - 1) / part; }

// An array in C order. All those of a call have one rank, and broadcast as NumPy's do.
struct Array {
  void* data;
  Shape shape;

  Index stride(int axis) const {
    if (shape[axis] == 1) return 0;
    return std::accumulate(shape.begin() + axis + 1, shape.end(), Index{1}, std::multiplies<>());
  }
};

// Which panel of which plane.
struct Place {
  Index plane, panel;
};

// So many panels of a plane, from the `first`.
struct Block {
  Index plane, first, count;
};

class Layout {
 public:
  // `settings` are the arrays other than masses: those that go with a stencil.
  Layout(const Shape& full, int swept, const std::vector<Array>& settings, int lanes)
      : shape(full), axis(swept) {
    std::vector<int> read;
    for (int i = shape.size() - 1; i >= 0; i--) {
      if (i == axis || shape[i] == 1) continue;
      const bool varies = std::any_of(settings.begin(), settings.end(),
                                      [i](const Array& array) { return array.shape[i] > 1; });
      if (lines * shape[axis] < kLeastCells || lines < kLeastFilled * lanes * parts(lines, lanes)) {
        lane_axes.push_back(i), lines *= shape[i], panels_differ_ |= varies;
      } else if (varies) {
        read.push_back(i);
      } else {
        plane_axes.push_back(i), alike_ *= shape[i];
      }
    }
    plane_axes.insert(plane_axes.end(), read.begin(), read.end());
    panels = parts(lines, lanes);
    const Index fitting = std::max<Index>(kStencilBytes / (6 * kVectorBytes * shape[axis]), 1);
    blocks_ = parts(panels, std::min(fitting, kLongestBlock));
    block = parts(panels, blocks_);
    blocks_ = parts(panels, block);
    visits_ = product(shape) / (shape[axis] * lines) * blocks_;
    tasks = std::clamp<Index>(product(shape) / kCellsPerTask, 1, std::min(visits_, kMostTasks));
  }

  // How many stencils are in use at one time, and which of them serves a block's panel.
  Index stencils() const { return panels_differ_ ? block : 1; }
  Index stencil_for(Index panel) const { return panels_differ_ ? panel : 0; }

  // Goes through one task's blocks, and calls `apply` with each. Before and after those that are
  // alike, it calls `prepare` and `finish` with each stencil's number and place.
  // `prepared` remembers, from task to task, for which group of panels the stencils stand.
  template <class Prepare, class Apply, class Finish>
  void visit(Index task, Index& prepared, Prepare prepare, Apply apply, Finish finish) const {
    const Index stop = visits_ * (task + 1) / tasks;
    for (Index visit = visits_ * task / tasks; visit < stop;) {
      const Index group = visit / alike_, plane = group / blocks_ * alike_;
      const Index first = group % blocks_ * block, count = std::min(block, panels - first);
      const auto for_each_stencil = [&](auto act) {
        for (Index i = 0; i < std::min(count, stencils()); i++) act(i, Place{plane, first + i});
      };
      if (std::exchange(prepared, group) != group) for_each_stencil(prepare);
      for (; visit < std::min(stop, (group + 1) * alike_); visit++) {
        apply(Block{plane + visit % alike_, first, count});
      }
      for_each_stencil(finish);
    }
  }

  Shape shape;
  int axis;
  std::vector<int> lane_axes, plane_axes;  // each from the one that changes fastest
  Index lines = 1, panels, block, tasks;

 private:
  // A plane takes in more axes until it has so many cells, and fills this share of its panels.
  static constexpr Index kLeastCells = 512;
  static constexpr double kLeastFilled = 0.7;
  // A block of panels is taken through all the planes that are alike. Its stencils stay in cache.
  static constexpr Index kStencilBytes = 400'000, kLongestBlock = 32;
  static constexpr Index kMostTasks = 256;

  bool panels_differ_ = false;
  Index alike_ = 1, blocks_, visits_;
};

}  // namespace meanfield
