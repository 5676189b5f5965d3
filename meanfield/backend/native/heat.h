// Diffusion along a line, as a convolution with the heat kernel of `remap/diffusion.py`.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "line.h"
#include "vectors.h"

namespace meanfield {

// The weights of a symmetric kernel at the distances 0, 1, 2, …, and their slopes in its variance.
template <class Number>
struct Taps {
  std::vector<Number> weights, slopes;
};

// Returns the kernel of a `variance` in cells², round a circle of `period` cells.
// Its weights are whole multiples of the rounding `unit`, and it ends where they vanish.
inline Taps<double> heat_kernel(double variance, Index period, double unit) {
  std::vector<double> weights(period / 2 + 1), slopes(period / 2 + 1);
  if (variance > 1) {
    const double used = std::min<double>(variance, period * period);
    const Index reach =
        std::min<double>(5 * period, 2 + std::sqrt(-2 * used * std::log(unit / 99)));
    double total = 0, total_slope = 0;
    for (Index distance = -reach; distance < reach; distance++) {
      const double exponent = distance * distance / (2 * used), value = std::exp(-exponent);
      const double slope = variance == used ? value * exponent / used : 0;
      const Index place = (distance + 5 * period) % period;
      if (2 * place <= period) weights[place] += value, slopes[place] += slope;
      total += value, total_slope += slope;
    }
    for (Index k = 0; k <= std::min(reach, period / 2); k++) {
      weights[k] /= total;
      slopes[k] = (slopes[k] - weights[k] * total_slope) / total;
    }
  } else {
    const bool kurtosis = 3 * variance > 1;
    const double far = kurtosis ? variance * (3 * variance - 1) / 24 : 0;
    const double far_slope = kurtosis ? (6 * variance - 1) / 24 : 0;
    const int sides = period == 4 ? 2 : 1;
    weights[1] = variance / 2 - 4 * far, slopes[1] = 0.5 - 4 * far_slope;
    weights[2] = sides * far, slopes[2] = sides * far_slope;
  }
  while (weights.size() > 3 && weights.back() < unit) weights.pop_back(), slopes.pop_back();
  weights[0] = 1, slopes[0] = 0;
  for (Index k = 1; k < Index(weights.size()); k++) {
    const double share = 2 * k == period ? 0.5 : 1;  // the opposite cell is met from both sides
    weights[k] = share * std::floor(weights[k] / unit) * unit, slopes[k] *= share;
    weights[0] -= 2 * weights[k], slopes[0] -= 2 * slopes[k];
  }
  return {weights, slopes};
}

// The kernels of a panel's lines, whose variances may differ.
template <class V>
class Heat : public Taps<V> {
 public:
  void prepare(V variance, Axis axis) {
    if (!this->weights.empty() && !std::memcmp(&variance, &variance_, sizeof(V))) return;
    variance_ = variance, this->weights.clear(), this->slopes.clear();
    Taps<double> own;
    for (int i = 0; i < kLanes<V>; i++) {
      if (i == 0 || variance[i] != variance[i - 1]) {
        own = heat_kernel(variance[i], axis.period(), std::numeric_limits<Real<V>>::epsilon());
      }
      const size_t size = std::max(own.weights.size() | 1, this->weights.size());
      this->weights.resize(size), this->slopes.resize(size);
      for (size_t k = 0; k < own.weights.size(); k++) {
        this->weights[k][i] = own.weights[k], this->slopes[k][i] = own.slopes[k];
      }
    }
  }

 private:
  V variance_{};
};

// So many cells are summed at once, in registers. A line has room for them past its end.
constexpr int kRun = kVectorBytes == 64 ? 8 : 4;

// Calls use(cell, value) with the convolution of a line with an odd number of symmetric `taps`.
template <class V, class Use>
INLINED void convolve(Line<V>& line, const std::vector<V>& taps, int cells, Use use) {
  const int reach = taps.size() - 1;
  const V* start = line.with_ghosts(reach);
  for (int first = 0; first < cells; first += kRun) {
    const V* in = start + first;
    V sums[kRun] = {};
    // The smallest weights go first, and two at a time, so that most cells are loaded for both.
    for (int k = reach; k > 0; k -= 2) {
      const V outer = taps[k], inner = taps[k - 1], *below = in - k, *above = in + k;
      UNROLLED
      for (int i = 0; i < kRun; i++) {
        sums[i] += outer * (below[i] + above[i]);
        sums[i] += inner * (below[i + 1] + above[i - 1]);
      }
    }
    UNROLLED
    for (int i = 0; i < kRun; i++) {
      if (first + i < cells) use(first + i, sums[i] + taps[0] * in[i]);
    }
  }
}

// Replaces a line by its convolution, with the help of a `spare` one.
template <class V>
void diffuse(Line<V>& line, Line<V>& spare, const std::vector<V>& taps, int cells) {
  convolve(line, taps, cells, [out = spare.cells()](int cell, V value) { out[cell] = value; });
  std::swap(line, spare);
}

}  // namespace meanfield
