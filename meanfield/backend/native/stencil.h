// The cells and the weights that a sweep reads: `_stencil` of `remap/sweep.py`, with derivatives.
//
// `shifts` has the faces −2 to n + 1, and a stencil has the faces −1 to n. So the stencil's foot
// number f has the shift number f + 1, and lies between the new cells f − 2 and f − 1.
#pragma once

#include <array>
#include <vector>

#include "line.h"
#include "vectors.h"

namespace meanfield {

// A value for the old cell that holds a foot, in the middle, and for two cells on each side.
template <class V>
using Five = std::array<V, 5>;

// Row q − 1 weighs five cells' masses in 120 times the θ^q term of the mass up to θ in the middle.
constexpr double kPrimitive[5][5] = {{-6, 54, 94, -26, 4},
                                     {5, -75, 75, -5, 0},
                                     {5, 10, -40, 30, -5},
                                     {-5, 15, -15, 5, 0},
                                     {1, -4, 6, -4, 1}};

// Where one face of each line began.
//
// With S the mass up to θ in its cell, the mass below it is S + bend S′ + stretch S″.
template <class V>
struct Foot {
  V cell, inside, powers[6], slope, bend, stretch;

  INLINED Foot(const V* shifts, int number, Axis axis) {
    const V behind = shifts[number], ahead = shifts[number + 2], n = all<V>(axis.cells);
    // Even the feet of a step that is rejected must lead to cells that exist.
    const V shift = smaller(larger(shifts[number + 1], all<V>(-(1 << 21))), all<V>(1 << 21));
    const V whole = rounded_down(shift);
    cell = whole + all<V>(number - 1);
    if (axis.periodic) {
      cell = smaller(larger(cell - n * rounded_down(cell / n), V{}), n - 1), inside = all<V>(1);
    } else {
      cell = number < 2 ? all<V>(-1) : number > axis.cells ? n : cell;
      const V held = smaller(larger(cell, V{}), n);
      inside = smaller(held, n - 1) == cell ? all<V>(1) : V{}, cell = held;
    }
    powers[0] = all<V>(1), powers[1] = shift - whole;
    UNROLLED
    for (int q = 2; q < 6; q++) powers[q] = powers[q / 2] * powers[q - q / 2];
    slope = 1 + (ahead - behind) * all<V>(0.5);
    bend = (2 * shift - ahead - behind) * all<V>(1. / 24);
    stretch = (1 - slope * slope) * all<V>(1. / 24);
  }

  // Returns the derivative of θ^q of this order.
  INLINED V derivative(int q, int order) const {
    int factor = 1;
    for (int k = 0; k < order; k++) factor *= q - k;
    return all<V>(factor) * powers[q - order];
  }

  // Returns the five cells' weights in a sum of derivatives of S, from the `lowest` order on.
  INLINED Five<V> weights(int lowest, std::array<V, 3> factors) const {
    Five<V> found{};
    UNROLLED
    for (int q = 1; q < 6; q++) {
      V term = factors[0] * derivative(q, lowest);
      UNROLLED
      for (int i = 1; i < 3; i++) {
        if (lowest + i <= q) term += factors[i] * derivative(q, lowest + i);
      }
      UNROLLED
      for (int j = 0; j < 5; j++) {
        if (kPrimitive[q - 1][j] != 0) found[j] += all<V>(kPrimitive[q - 1][j] / 120) * term;
      }
    }
    UNROLLED
    for (V& weight : found) weight = inside > 0 ? weight : V{};
    return found;
  }

  INLINED Five<V> weights() const { return weights(0, {all<V>(1), bend, stretch}); }

  // Returns the change of the weights, given those of this face's shift and its neighbours'.
  INLINED Five<V> weight_changes(V behind, V own, V ahead) const {
    const V of_bend = (2 * own - ahead - behind) * all<V>(1. / 24);
    const V of_stretch = slope * (behind - ahead) * all<V>(1. / 24);
    return weights(1, {own + of_bend, bend * own + of_stretch, stretch * own});
  }

  // The transpose of `weight_changes`, which adds to three `shifts` in a row.
  INLINED void pull_back(const Five<V>& weights, V* shifts) const {
    V slopes[4] = {};
    UNROLLED
    for (int q = 1; q < 6; q++) {
      V term{};
      UNROLLED
      for (int j = 0; j < 5; j++) term += all<V>(kPrimitive[q - 1][j] / 120) * weights[j];
      UNROLLED
      for (int order = 1; order < 4; order++) {
        if (order <= q) slopes[order] += term * derivative(q, order);
      }
    }
    const V by_bend = slopes[1] * all<V>(1. / 24), by_stretch = slope * slopes[2] * all<V>(1. / 24);
    const V own = slopes[1] + bend * slopes[2] + stretch * slopes[3] + 2 * by_bend;
    shifts[0] += inside > 0 ? by_stretch - by_bend : V{};
    shifts[1] += inside > 0 ? own : V{};
    shifts[2] -= inside > 0 ? by_stretch + by_bend : V{};
  }
};

// The old cells that hold one face's feet.
//
// Neighbouring lines have their feet in few distinct cells. So a masked load for each of those is
// far quicker than a gather, which is left for feet that are scattered.
template <class V>
struct Cells {
  V cell;
  int least, most;

  INLINED Five<V> around(const V* line) const {
    if (most - least > kLanes<V>) return gathered(line);
    Five<V> found;
    UNROLLED
    for (int j = 0; j < 5; j++) found[j] = line[least + j - 2];
    for (int c = least + 1; c <= most; c++) {
      const auto here = cell == all<V>(c);
      UNROLLED
      for (int j = 0; j < 5; j++) found[j] = here ? line[c + j - 2] : found[j];
    }
    return found;
  }

  // The transpose of `around`.
  INLINED void add_around(V* line, const Five<V>& values) const {
    if (most - least > kLanes<V>) return scatter(line, values);
    for (int c = least; c <= most; c++) {
      const auto here = cell == all<V>(c);
      UNROLLED
      for (int j = 0; j < 5; j++) line[c + j - 2] += here ? values[j] : V{};
    }
  }

  __attribute__((noinline)) Five<V> gathered(const V* line) const {
    Five<V> found{};
    for (int i = 0; i < kLanes<V>; i++) {
      for (int j = 0; j < 5; j++) found[j][i] = line[int(cell[i]) + j - 2][i];
    }
    return found;
  }

  __attribute__((noinline)) void scatter(V* line, Five<V> values) const {
    for (int i = 0; i < kLanes<V>; i++) {
      for (int j = 0; j < 5; j++) line[int(cell[i]) + j - 2][i] += values[j][i];
    }
  }
};

template <class V>
struct Stencil {
  explicit Stencil(Axis swept)
      : axis(swept), shifts(axis.cells + 4), cells(feet()), weights(feet()) {}

  int feet() const { return axis.cells + 2; }
  INLINED Foot<V> foot(int number) const { return {shifts.data(), number, axis}; }

  // Works out the rest from the `shifts`.
  void prepare() {
    for (int f = 0; f < feet(); f++) {
      const Foot<V> own = foot(f);
      weights[f] = own.weights();
      cells[f] = {own.cell, int(across_lanes(own.cell, smaller)),
                  int(across_lanes(own.cell, larger))};
    }
  }

  Axis axis;
  std::vector<V> shifts;
  std::vector<Cells<V>> cells;
  std::vector<Five<V>> weights;
};

}  // namespace meanfield
