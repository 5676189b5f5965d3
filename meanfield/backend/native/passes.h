// A pass along one axis, which diffuses, sweeps and diffuses again while a panel is in cache.
// It is `reference` of `remap/passes.py`, which describes the arrays.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "heat.h"
#include "layout.h"
#include "line.h"
#include "panels.h"
#include "stencil.h"
#include "sweep.h"
#include "threads.h"

namespace meanfield {

struct Call {
  const Pool& pool;
  std::vector<Array> in;  // masses, shifts, variances, and then what a derivative is given
  std::vector<Array> out;
  int axis;
  bool periodic;
  std::array<bool, 2> diffuses;  // before the sweep, and after it
};

// What all the panels with the same feet need.
template <class V>
struct Prepared {
  Stencil<V> stencil;
  std::array<Heat<V>, 2> heat{};
};

// What a pass, its tangent and its transpose have in common.
template <class V>
struct Pass {
  Pass(const Call& given, const std::vector<Array>& settings)
      : call(given),
        layout(call.out[0].shape, call.axis, settings, kLanes<V>),
        axis{int(layout.shape[call.axis]), call.periodic},
        masses(call.in[0], layout),
        shifts(call.in[1], layout),
        variances(call.in[2], layout),
        result(call.out[0], layout) {}

  Line<V> line() const {
    const bool diffuses = call.diffuses[0] || call.diffuses[1];
    return {axis, diffuses ? axis.period() / 2 + 1 + kRun : kSweepGhosts};
  }

  void prepare(Prepared<V>& own, Place place) const {
    V variance[2];
    shifts.read(place, own.stencil.shifts.data()), own.stencil.prepare();
    variances.read(place, variance);
    for (int i : {0, 1}) {
      if (call.diffuses[i]) own.heat[i].prepare(variance[i], axis);
    }
  }

  // Goes through all the panels. Each thread has a `Slot` for each of its stencils.
  //
  // `apply` takes a slot, a panel of masses, one of the `given` array if there is that, and some
  // spare lines. What it leaves in the last of those panels is the result. `prepare_more` and
  // `finish` take a slot and its place, and `finish` the task's number too.
  template <class Slot, int kSpares, class Prepare, class Apply, class Finish>
  void run(const Panels<V>* given, Prepare prepare_more, Apply apply, Finish finish) const {
    share(call.pool, layout.tasks, product(layout.shape), [&] {
      std::vector<Slot> made;
      for (Index i = 0; i < layout.stencils(); i++) made.push_back(Slot{{Stencil<V>(axis)}});
      const Index count = kSpares + layout.block * (given ? 2 : 1);
      return [&, slots = std::move(made), lines = std::vector(count, line()),
              prepared = Index{-1}](Index task) mutable {
        Line<V>*first = &lines[kSpares], *last = given ? first + layout.block : first;
        layout.visit(
            task, prepared,
            [&](Index i, Place place) { prepare(slots[i], place), prepare_more(slots[i], place); },
            [&](Block block) {
              masses.read(block, first);
              if (given) given->read(block, last);
              for (Index i = 0; i < block.count; i++) {
                apply(slots[layout.stencil_for(i)], first[i], last[i], lines.data());
              }
              result.write(block, last);
            },
            [&](Index i, Place place) { finish(slots[i], place, task); });
      };
    });
  }

  const Call& call;
  Layout layout;
  Axis axis;
  Panels<V> masses, shifts, variances, result;
};

// Finds the new masses, the strains of the feet and the piles at the walls.
template <class V>
void forward(const Call& call) {
  struct Slot : Prepared<V> {
    std::vector<V> strains{}, piles = std::vector<V>(4);
  };
  const Pass<V> pass(call, {call.in[1], call.in[2], call.out[1], call.out[2]});
  Gathered<V, decltype(larger)> all_strains(call.out[1], pass.layout, larger);
  Gathered<V, decltype(added)> all_piles(call.out[2], pass.layout, added);
  const int n = pass.axis.cells;
  pass.template run<Slot, 1>(
      nullptr, [](Slot& slot, Place) { strains(slot.stencil, slot.strains); },
      [&](Slot& slot, Line<V>& masses, Line<V>&, Line<V>* spare) {
        if (call.diffuses[0]) diffuse(masses, *spare, slot.heat[0].weights, n);
        sweep(slot.stencil, masses.with_ghosts(kSweepGhosts), spare->cells());
        add_piles(slot.stencil, masses.cells(), spare->cells(), slot.piles.data());
        std::swap(masses, *spare);
        if (call.diffuses[1]) diffuse(masses, *spare, slot.heat[1].weights, n);
      },
      [&](Slot& slot, Place place, Index task) {
        all_strains.take(task, place, slot.strains), all_piles.take(task, place, slot.piles);
      });
  all_strains.finish(), all_piles.finish();
}

// Finds the change of the new masses, from those of the masses, the shifts and the variances.
template <class V>
void tangent(const Call& call) {
  struct Slot : Prepared<V> {
    std::vector<V> shift_changes = this->stencil.shifts;
    std::vector<Five<V>> weight_changes = this->stencil.weights;
    V variance_changes[2] = {};
  };
  const Pass<V> pass(call, {call.in[1], call.in[2], call.in[4], call.in[5]});
  const Panels<V> of_masses(call.in[3], pass.layout), of_shifts(call.in[4], pass.layout),
      of_variances(call.in[5], pass.layout);
  const int n = pass.axis.cells;
  pass.template run<Slot, 3>(
      &of_masses,
      [&](Slot& slot, Place place) {
        V* changes = slot.shift_changes.data();
        of_shifts.read(place, changes), of_variances.read(place, slot.variance_changes);
        for (int f = 0; f < slot.stencil.feet(); f++) {
          slot.weight_changes[f] =
              slot.stencil.foot(f).weight_changes(changes[f], changes[f + 1], changes[f + 2]);
        }
      },
      [&](Slot& slot, Line<V>& masses, Line<V>& changes, Line<V>* spares) {
        Line<V>&spare = spares[0], &swept = spares[1], &choices = spares[2];
        const auto diffuse_changes = [&](int side, Line<V>& diffused) {
          diffuse(changes, spare, slot.heat[side].weights, n);
          convolve(diffused, slot.heat[side].slopes, n,
                   [out = changes.cells(), factor = slot.variance_changes[side]](
                       int cell, V slope) { out[cell] += factor * slope; });
        };
        if (call.diffuses[0]) {
          diffuse_changes(0, masses), diffuse(masses, spare, slot.heat[0].weights, n);
        }
        sweep<true>(slot.stencil, masses.with_ghosts(kSweepGhosts), swept.cells(), choices.cells());
        sweep_tangent(slot.stencil, choices.cells(), masses.cells(), slot.weight_changes.data(),
                      changes.with_ghosts(kSweepGhosts), spare.cells());
        std::swap(changes, spare);
        if (call.diffuses[1]) diffuse_changes(1, swept);
      },
      [](Slot&, Place, Index) {});
}

// Finds the gradients in the masses, the shifts and the variances, from that in the new masses.
template <class V>
void transposed(const Call& call) {
  struct Slot : Prepared<V> {
    std::vector<Five<V>> by_weights = this->stencil.weights;
    std::vector<V> by_shifts = this->stencil.shifts, by_variances = std::vector<V>(2);
  };
  using Sum = Gathered<V, decltype(added)>;
  Pass<V> pass(call, {call.in[1], call.in[2], call.out[1], call.out[2]});
  // Every task's copy of the shifts' gradient has to be filled and added.
  if (const Index sharing = Sum::lines_to_each(call.out[1], pass.layout); sharing > 1) {
    pass.layout.tasks = std::min({pass.layout.tasks, sharing, Index{8}});
  }
  Sum by_shifts(call.out[1], pass.layout, added), by_variances(call.out[2], pass.layout, added);
  const Panels<V> given(call.in[3], pass.layout);
  const int n = pass.axis.cells;
  pass.template run<Slot, 4>(
      &given, [](Slot&, Place) {},
      [&](Slot& slot, Line<V>& first, Line<V>& gradient, Line<V>* spares) {
        Line<V>&spare = spares[0], &swept = spares[1], &choices = spares[2];
        Line<V>& old = call.diffuses[0] ? spares[3] : first;
        // A diffusion is its own transpose.
        const auto diffuse_back = [&](int side, Line<V>& masses) {
          V sum{};
          convolve(masses, slot.heat[side].slopes, n,
                   [&sum, by = gradient.cells()](int cell, V slope) { sum += by[cell] * slope; });
          slot.by_variances[side] += sum;
          diffuse(gradient, spare, slot.heat[side].weights, n);
        };
        if (call.diffuses[0]) {
          diffuse(first, old, slot.heat[0].weights, n), std::swap(first, old);
        }
        sweep<true>(slot.stencil, old.with_ghosts(kSweepGhosts), swept.cells(), choices.cells());
        if (call.diffuses[1]) diffuse_back(1, swept);
        spare.clear(kSweepGhosts);
        sweep_transposed(slot.stencil, choices.cells(), old.cells(), gradient.cells(),
                         slot.by_weights.data(), spare.cells());
        spare.fold_ghosts(kSweepGhosts), std::swap(gradient, spare);
        if (call.diffuses[0]) diffuse_back(0, first);
      },
      [&](Slot& slot, Place place, Index task) {
        for (int f = 0; f < slot.stencil.feet(); f++) {
          slot.stencil.foot(f).pull_back(std::exchange(slot.by_weights[f], {}), &slot.by_shifts[f]);
        }
        by_shifts.take(task, place, slot.by_shifts);
        by_variances.take(task, place, slot.by_variances);
      });
  by_shifts.finish(), by_variances.finish();
}

}  // namespace meanfield
