// Vectors as wide as the instructions that this file is compiled for.
//
// Each lane of a vector holds one line of the density, so the numerics read as scalar code.
// A comparison gives a mask, and `mask ? a : b` chooses lane by lane.
#pragma once

#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

// Loops over a few vectors must be unrolled for those to stay in registers.
#define UNROLLED _Pragma("GCC unroll 16")
#define INLINED inline __attribute__((always_inline))

namespace meanfield {

// GCC's code for a vector that is wider than the processor's is over ten times as slow.
#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

using Index = std::int64_t;
using Floats = float __attribute__((vector_size(kVectorBytes)));
using Doubles = double __attribute__((vector_size(kVectorBytes)));

// The type of one lane of V, which is Floats or Doubles.
template <class V>
using Real = std::decay_t<decltype(V{}[0])>;

template <class V>
constexpr int kLanes = sizeof(V) / sizeof(Real<V>);

// Returns the value in every lane.
template <class V, class Number>
INLINED V all(Number value) {
  return static_cast<Real<V>>(value) - V{};
}

template <class V>
INLINED V load(const Real<V>* from) {
  V found;
  std::memcpy(&found, from, sizeof(V));
  return found;
}

template <class V>
INLINED void store(Real<V>* to, V value) {
  std::memcpy(to, &value, sizeof(V));
}

// What a comparison of two vectors gives.
template <class V>
using Mask = decltype(V{} < V{});

// Loads the lanes of a mask, and leaves 0 in the others, whose memory is not touched.
template <class V>
INLINED V load(const Real<V>* from, Mask<V> mask) {
#if defined(__AVX512F__)
  return V(_mm512_maskz_loadu_ps(_mm512_movepi32_mask(__m512i(mask)), from));
#elif defined(__AVX2__)
  return V(_mm256_maskload_ps(reinterpret_cast<const float*>(from), __m256i(mask)));
#else
  V found{};
  for (int i = 0; i < kLanes<V>; i++) found[i] = mask[i] ? from[i] : 0;
  return found;
#endif
}

template <class V>
INLINED void store(Real<V>* to, V value, Mask<V> mask) {
#if defined(__AVX512F__)
  _mm512_mask_storeu_ps(to, _mm512_movepi32_mask(__m512i(mask)), __m512(value));
#elif defined(__AVX2__)
  _mm256_maskstore_ps(reinterpret_cast<float*>(to), __m256i(mask), __m256(value));
#else
  for (int i = 0; i < kLanes<V>; i++) {
    if (mask[i]) to[i] = value[i];
  }
#endif
}

// Returns the mask of the lanes from `first` up to, but without, `stop`.
template <class V>
INLINED Mask<V> lanes_between(Index first, Index stop) {
  V numbers{};
  UNROLLED
  for (int i = 0; i < kLanes<V>; i++) numbers[i] = i;
  return (numbers >= all<V>(first)) & (numbers < all<V>(stop));
}

// These two take vectors or numbers. If `a` is NaN they return `b`.
inline constexpr auto smaller = [](auto a, auto b) { return a < b ? a : b; };
inline constexpr auto larger = [](auto a, auto b) { return a > b ? a : b; };
inline constexpr auto added = [](auto a, auto b) { return a + b; };

// Rounds down a value that is under 2²² in size. Adding `big` pushes its fraction out.
template <class V>
INLINED V rounded_down(V x) {
  const V big = all<V>(1.5 / std::numeric_limits<Real<V>>::epsilon());
  const V nearest = (x + big) - big;
  return nearest > x ? nearest - 1 : nearest;
}

// Returns the lanes with these numbers, counted through `a` and then `b`.
template <int... kChosen, class V>
INLINED V shuffled(V a, V b) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, kChosen...);
#else
  return __builtin_shuffle(a, b, Mask<V>{kChosen...});
#endif
}

template <class V>
constexpr std::make_integer_sequence<int, kLanes<V>> kEachLane;

template <int kGap, class V, class Combine, int... kLane>
INLINED Real<V> across_lanes(V x, Combine combine, std::integer_sequence<int, kLane...> lanes) {
  if constexpr (kGap == 0) {
    return x[0];
  } else {
    return across_lanes<kGap / 2>(combine(x, shuffled<(kLane ^ kGap)...>(x, x)), combine, lanes);
  }
}

// Combines all the lanes into one number, by `smaller`, `larger` or `added`.
template <class V, class Combine>
INLINED Real<V> across_lanes(V x, Combine combine) {
  return across_lanes<kLanes<V> / 2>(x, combine, kEachLane<V>);
}

template <int kBlock, class V, int... kLane>
INLINED void transpose(V* rows, std::integer_sequence<int, kLane...> lanes) {
  constexpr int kSecond = kLanes<V>;
  UNROLLED
  for (int i = 0; i < kLanes<V>; i++) {
    if (i & kBlock) continue;
    const V a = rows[i], b = rows[i + kBlock];
    rows[i] = shuffled<(kLane & kBlock ? kSecond + kLane - kBlock : kLane)...>(a, b);
    rows[i + kBlock] = shuffled<(kLane & kBlock ? kSecond + kLane : kLane + kBlock)...>(a, b);
  }
  if constexpr (kBlock > 1) transpose<kBlock / 2>(rows, lanes);
}

// Transposes a square of vectors, by swapping ever smaller blocks across its diagonal.
template <class V>
INLINED void transpose(V* rows) {
  transpose<kLanes<V> / 2>(rows, kEachLane<V>);
}

}  // namespace meanfield
