// Copying between an array and a panel, which has one vector for each cell along the swept axis.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "layout.h"
#include "line.h"
#include "vectors.h"

namespace meanfield {

// An array, seen as the panels of a layout.
template <class V>
class Panels {
 public:
  Panels(const Array& array, const Layout& layout)
      : data_(static_cast<Real<V>*>(array.data)),
        cells_(array.shape[layout.axis]),
        along_(array.stride(layout.axis)),
        lines_(layout.lines) {
    for (int axis : layout.plane_axes) planes_.push_back({layout.shape[axis], array.stride(axis)});
    for (int axis : layout.lane_axes) {
      const Index known = starts_.size(), stride = array.stride(axis);
      starts_.resize(known * layout.shape[axis]);
      for (size_t i = known; i < starts_.size(); i++) starts_[i] = starts_[i - known] + stride;
    }
    starts_.resize(layout.panels * kLanes<V>, starts_.back());
    while (whole_ < layout.panels && run_from(whole_, 0).stop == kLanes<V> &&
           starts_[(whole_ + 1) * kLanes<V> - 1] == (whole_ + 1) * kLanes<V> - 1) {
      whole_++;
    }
  }

  // Reads a panel. If the plane has too few lines to fill it, the first is repeated.
  void read(Place place, V* panel) const {
    read(data_ + offset(place.plane), place.panel, panel);
    if (filled(place.panel) == kLanes<V>) return;
    const Mask<V> real = lanes_between<V>(0, filled(place.panel));
    for (Index c = 0; c < cells_; c++) panel[c] = real ? panel[c] : all<V>(panel[c][0]);
  }

  // Reads a block of panels, with zeros where the plane has no line.
  //
  // Those that lie side by side are read row by row. A row of one panel alone may be all that is
  // needed from a page of memory, and finding that page takes longer than the sweep.
  void read(Block block, Line<V>* lines) const {
    const Real<V>* plane = data_ + offset(block.plane);
    const Index side_by_side = std::clamp<Index>(whole_ - block.first, 0, block.count);
    for (Index c = 0, cells = cells_, along = along_; c < cells && side_by_side; c++) {
      const Real<V>* row = plane + block.first * kLanes<V> + c * along;
      for (Index i = 0; i < side_by_side; i++) {
        lines[i].cells()[c] = load<V>(row + i * kLanes<V>);
        __builtin_prefetch(row + i * kLanes<V> + kRowsAhead * along);
      }
    }
    for (Index i = side_by_side; i < block.count; i++)
      read(plane, block.first + i, lines[i].cells());
  }

  void write(Block block, Line<V>* lines) const {
    Real<V>* plane = data_ + offset(block.plane);
    const Index side_by_side = std::clamp<Index>(whole_ - block.first, 0, block.count);
    for (Index c = 0, cells = cells_, along = along_; c < cells && side_by_side; c++) {
      Real<V>* row = plane + block.first * kLanes<V> + c * along;
      for (Index i = 0; i < side_by_side; i++) {
        store(row + i * kLanes<V>, lines[i].cells()[c]);
        __builtin_prefetch(row + i * kLanes<V> + kRowsAhead * along, 1);
      }
    }
    for (Index i = side_by_side; i < block.count; i++) {
      merge(plane, block.first + i, lines[i].cells(), [](auto, auto value) { return value; });
    }
  }

  // Replaces each value in an `array` of this one's shape by combine(that value, the panel's).
  template <class Combine>
  void merge(Real<V>* array, Place place, const V* panel, Combine combine) const {
    merge(array + offset(place.plane), place.panel, panel, combine);
  }

 private:
  static constexpr int kRowsAhead = 4;

  // Lanes whose lines lie side by side in memory, or are all the `same` line.
  struct Run {
    int stop;
    bool same;
  };

  Run run_from(Index panel, int first) const {
    const Index* starts = &starts_[panel * kLanes<V>];
    const int last = filled(panel);
    const bool same = first + 1 < last && starts[first + 1] == starts[first];
    int stop = first + 1;
    while (stop < last && starts[stop] - starts[stop - 1] == !same) stop++;
    return {stop, same};
  }

  // Whether a panel is best copied by squares, each of which is transposed.
  bool by_squares(Index panel) const {
    return along_ == 1 && run_from(panel, 0).stop < filled(panel);
  }

  void read(const Real<V>* plane, Index panel, V* __restrict to) const {
    const Index *starts = &starts_[panel * kLanes<V>], cells = cells_, along = along_;
    const int last = filled(panel);
    if (by_squares(panel)) {
      for (Index c = 0; c < cells; c += kLanes<V>) {
        const Mask<V> mask = lanes_between<V>(0, cells - c);
        V rows[kLanes<V>];
        UNROLLED
        for (int i = 0; i < kLanes<V>; i++) {
          rows[i] = i < last ? load<V>(plane + starts[i] + c, mask) : V{};
          __builtin_prefetch(plane + starts[i] + c + kLanes<V> * cells);
        }
        transpose(rows);
        UNROLLED
        for (int i = 0; i < kLanes<V>; i++) {
          if (c + i < cells) to[c + i] = rows[i];
        }
      }
      return;
    }
    for (int first = 0; first < last;) {
      const auto [stop, same] = run_from(panel, first);
      const Mask<V> mask = lanes_between<V>(first, stop);
      for (Index c = 0; c < cells; c++) {
        const Real<V>* from = plane + starts[first] + c * along;
        to[c] = mask ? (same ? all<V>(*from) : load<V>(from - first, mask)) : first ? to[c] : V{};
      }
      first = stop;
    }
  }

  template <class Combine>
  void merge(Real<V>* plane, Index panel, const V* __restrict from, Combine combine) const {
    const Index *starts = &starts_[panel * kLanes<V>], cells = cells_, along = along_;
    const int last = filled(panel);
    const auto merge_lanes = [&](Real<V>* to, V value, Mask<V> mask) {
      store(to, combine(load<V>(to, mask), value), mask);
    };
    if (by_squares(panel)) {
      for (Index c = 0; c < cells; c += kLanes<V>) {
        const Mask<V> mask = lanes_between<V>(0, cells - c);
        V rows[kLanes<V>];
        UNROLLED
        for (int i = 0; i < kLanes<V>; i++) rows[i] = c + i < cells ? from[c + i] : V{};
        transpose(rows);
        UNROLLED
        for (int i = 0; i < kLanes<V>; i++) {
          if (i < last) merge_lanes(plane + starts[i] + c, rows[i], mask);
        }
      }
      return;
    }
    for (int first = 0; first < last;) {
      const auto [stop, same] = run_from(panel, first);
      const Mask<V> mask = lanes_between<V>(first, stop);
      for (Index c = 0; c < cells; c++) {
        Real<V>* to = plane + starts[first] + c * along;
        if (same) *to = combine(*to, across_lanes(mask ? from[c] : V{}, combine));
        if (!same) merge_lanes(to - first, from[c], mask);
      }
      first = stop;
    }
  }

  Index offset(Index plane) const {
    Index found = 0;
    for (auto [size, stride] : planes_) found += plane % size * stride, plane /= size;
    return found;
  }

  int filled(Index panel) const { return std::min<Index>(kLanes<V>, lines_ - panel * kLanes<V>); }

  Real<V>* data_;
  Index cells_, along_, lines_;
  Index whole_ = 0;  // how many panels, from the first, are full and lie side by side
  std::vector<std::pair<Index, Index>> planes_;  // the size and the stride of each of their axes
  std::vector<Index> starts_{0};                 // where each line begins within a plane
};

// An array that starts at 0 and gathers the panels of many lines, by `added` or `larger`.
// Where lines of two tasks could meet in it, each task has its own copy.
template <class V, class Combine>
class Gathered {
 public:
  Gathered(const Array& array, const Layout& layout, Combine combine)
      : panels_(array, layout),
        combine_(combine),
        result_(static_cast<Real<V>*>(array.data)),
        size_(product(array.shape)),
        copies_(lines_to_each(array, layout) > 1 ? (layout.tasks - 1) * size_ : 0) {
    std::fill_n(result_, size_, 0);
  }

  static Index lines_to_each(const Array& array, const Layout& layout) {
    const auto lines = [&](const Shape& shape) { return product(shape) / shape[layout.axis]; };
    return lines(layout.shape) / lines(array.shape);
  }

  // Takes in a panel, and clears that.
  void take(Index task, Place place, std::vector<V>& panel) {
    Real<V>* own = task && !copies_.empty() ? &copies_[(task - 1) * size_] : result_;
    panels_.merge(own, place, panel.data(), combine_);
    std::fill(panel.begin(), panel.end(), V{});
  }

  void finish() {
    for (Index first = 0; first < Index(copies_.size()); first += size_) {
      std::transform(result_, result_ + size_, &copies_[first], result_, combine_);
    }
  }

 private:
  Panels<V> panels_;
  Combine combine_;
  Real<V>* result_;
  Index size_;
  std::vector<Real<V>> copies_;
};

}  // namespace meanfield
