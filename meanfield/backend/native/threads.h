// Sharing tasks among the threads of XLA's pool.
//
// Work is cut into tasks by its size alone, and their sums are added in order. So the result has
// the same bits however many threads there are.
#pragma once

#include <algorithm>
#include <atomic>
#include <functional>
#include <memory>
#include <thread>

#include "vectors.h"

namespace meanfield {

// With fewer grid cells than this to a thread, waking it takes longer than it saves.
constexpr Index kCellsPerTask = 1 << 16;

struct Pool {
  Index threads;
  std::function<void(std::function<void()>)> schedule;
};

// Runs every task. Each thread calls `make_worker()` once, and the result with its tasks' numbers.
//
// The caller works too, and waits only for tasks that have begun, so a busy pool cannot block it.
// A thread that starts late finds no task, and then touches nothing but the counters.
template <class MakeWorker>
void share(const Pool& pool, Index tasks, Index cells, const MakeWorker& make_worker) {
  struct Counters {
    std::atomic<Index> begun{0}, finished{0};
  };
  const auto counters = std::make_shared<Counters>();
  const auto work = [counters, tasks, &make_worker] {
    Index task = counters->begun++, done = 0;
    if (task >= tasks) return;
    for (auto worker = make_worker(); task < tasks; task = counters->begun++, done++) worker(task);
    counters->finished += done;
  };
  for (Index i = 1; i < std::min({pool.threads, tasks, cells / kCellsPerTask}); i++) {
    pool.schedule(work);
  }
  work();
  while (counters->finished < tasks) std::this_thread::yield();
}

}  // namespace meanfield
