// Advection along a line: `remap` of `remap/sweep.py`, with its tangent and its transpose.
//
// The part of a cell that lies below a foot is a polynomial's value, limited so that no new mass is
// negative. Once the limiter has chosen, the sweep is linear in the masses and in the weights.
#pragma once

#include <vector>

#include "line.h"
#include "stencil.h"
#include "vectors.h"

namespace meanfield {

// A sweep reads so many ghost cells.
constexpr int kSweepGhosts = 3;

// What the limiter took for a part: the polynomial, the whole cell, the part before it, or nothing.
enum Choice { kNothing, kPolynomial, kWholeCell, kPartBefore };

template <class V>
INLINED V dot(const Five<V>& a, const Five<V>& b) {
  return (a[0] * b[0] + a[1] * b[1]) + (a[3] * b[3] + a[4] * b[4] + a[2] * b[2]);
}

// Returns how many cells a foot lies beyond the one before it, perhaps across a circle's seam.
template <class V>
INLINED V gap_between(V before, V cell, V count) {
  return cell < before ? cell - before + count : cell - before;
}

// Calls visit(new cell, old cell, mask) for what lies beyond the inner foot of a cell at a wall,
// besides the two old cells that any new one may take.
template <class V, class Visit>
INLINED void beyond_the_ends(const Stencil<V>& stencil, Visit visit) {
  if (stencil.axis.periodic) return;
  const int n = stencil.axis.cells;
  const Cells<V> first = stencil.cells[2], last = stencil.cells[n];
  for (int c = 2; c < first.most; c++) visit(0, c, all<V>(c) < first.cell);
  for (int c = last.least + 2; c < n; c++) visit(n - 1, c, all<V>(c - 2) >= last.cell);
}

// Gives each new cell the old masses between its feet. The part below foot f is
// part_below(f, the five old masses, the part before, the gap from that).
template <class V, class Part>
INLINED void between_feet(const Stencil<V>& stencil, const V* __restrict in, V* __restrict out,
                          Part part_below) {
  const V count = all<V>(stencil.axis.cells);
  const Cells<V>* cells = stencil.cells.data();
  V before = cells[0].cell, lower{}, own{}, following{};
  // The first two feet only write to ghosts.
  for (int f = 0, feet = stencil.feet(); f < feet; f++) {
    const Five<V> near = cells[f].around(in);
    const V gap = gap_between(before, cells[f].cell, count);
    const V upper = part_below(f, near, lower, gap);
    out[f - 2] = ((gap > 0 ? own : V{}) - lower) + upper + (gap > 1 ? following : V{});
    before = cells[f].cell, lower = upper, own = near[2], following = near[3];
  }
  beyond_the_ends(stencil, [&](int to, int from, auto mask) { out[to] += mask ? in[from] : V{}; });
}

// Sweeps a line. For a derivative, it notes the limiter's `choices`.
template <bool kNoting = false, class V>
void sweep(const Stencil<V>& stencil, const V* in, V* out, V* choices = nullptr) {
  const Five<V>* weights = stencil.weights.data();
  between_feet(stencil, in, out, [&](int f, const Five<V>& near, V lower, V gap) {
    const V polynomial = dot(weights[f], near), part = smaller(polynomial, near[2]);
    const V least = gap > 0 ? V{} : lower;
    if constexpr (kNoting) {
      const V own = polynomial < near[2] ? all<V>(kPolynomial) : all<V>(kWholeCell);
      choices[f] = part > least ? own : gap > 0 ? all<V>(kNothing) : all<V>(kPartBefore);
    }
    return larger(part, least);
  });
}

// Finds the change of a sweep's result from those of its masses and of its weights.
template <class V>
void sweep_tangent(const Stencil<V>& stencil, const V* choices, const V* masses,
                   const Five<V>* weight_changes, const V* changes, V* out) {
  const Five<V>* weights = stencil.weights.data();
  const Cells<V>* cells = stencil.cells.data();
  between_feet(stencil, changes, out, [&](int f, const Five<V>& near, V lower, V) {
    const V polynomial = dot(weights[f], near) + dot(weight_changes[f], cells[f].around(masses));
    const V limit = choices[f] == all<V>(kWholeCell) ? near[2] : V{};
    const V own = choices[f] == all<V>(kPolynomial) ? polynomial : limit;
    return choices[f] == all<V>(kPartBefore) ? lower : own;
  });
}

// The transpose of `sweep_tangent`. From the gradient in the new masses, it adds to those in the
// old masses, with their ghosts, and in the weights.
template <class V>
void sweep_transposed(const Stencil<V>& stencil, const V* __restrict choices,
                      const V* __restrict masses, const V* __restrict by_new,
                      Five<V>* __restrict by_weights, V* __restrict by_old) {
  const int n = stencil.axis.cells;
  const V count = all<V>(n);
  V above{}, gap{}, passed_down{};  // of the new cell above the foot, and the foot above that
  for (int f = n + 1; f >= 0; f--) {
    const Cells<V>& cells = stencil.cells[f];
    const V below = f >= 2 ? by_new[f - 2] : V{}, by_part = below - above + passed_down;
    const V by_polynomial = choices[f] == all<V>(kPolynomial) ? by_part : V{};
    const Five<V> near = cells.around(masses);
    Five<V> by_near;
    UNROLLED
    for (int j = 0; j < 5; j++) {
      by_weights[f][j] += by_polynomial * near[j];
      by_near[j] = by_polynomial * stencil.weights[f][j];
    }
    by_near[2] += (choices[f] == all<V>(kWholeCell) ? by_part : V{}) + (gap > 0 ? above : V{});
    by_near[3] += gap > 1 ? above : V{};
    cells.add_around(by_old, by_near);
    passed_down = choices[f] == all<V>(kPartBefore) ? by_part : V{}, above = below;
    if (f > 0) gap = gap_between(stencil.cells[f - 1].cell, cells.cell, count);
  }
  beyond_the_ends(stencil,
                  [&](int to, int from, auto mask) { by_old[from] += mask ? by_new[to] : V{}; });
}

// Returns how much neighbouring feet have come together, and how much they have gone apart.
// Both are infinite if any is NaN.
template <class V>
std::vector<V>& strains(const Stencil<V>& stencil, std::vector<V>& found) {
  const int outer = stencil.axis.periodic;
  V together{}, apart{}, sum{};
  for (int i = 3 - outer; i < stencil.axis.cells + 1 + outer; i++) {
    const V change = stencil.shifts[i + 1] - stencil.shifts[i];
    together = larger(-change, together), apart = larger(change, apart), sum += change;
  }
  const V infinite = all<V>(std::numeric_limits<Real<V>>::infinity());
  found = {sum == sum ? together : infinite, sum == sum ? apart : infinite};
  return found;
}

// Adds, for each wall, the mass that a sweep piles on it and that times the square of its move.
template <class V>
void add_piles(const Stencil<V>& stencil, const V* in, const V* out, V* piles) {
  for (int side : {0, 1}) {
    const int last = stencil.axis.cells - 1, cell = side ? last : 0, face = side ? last : 1;
    const V moved = larger(stencil.shifts[face + 2], -stencil.shifts[face + 2]);
    const V piled = in[cell] + larger(out[cell] - in[cell], V{}) / larger(moved, all<V>(1));
    piles[2 * side] += piled, piles[2 * side + 1] += piled * moved * moved;
  }
}

}  // namespace meanfield
