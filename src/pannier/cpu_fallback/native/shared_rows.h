// Shares the rows of a stack among threads. A stack takes about a millisecond, which is too short for Python's threads:
// they would spend as long waiting for the interpreter.
#pragma once

#include <atomic>
#include <future>
#include <system_error>
#include <vector>

#include "lanes.h"

namespace pannier {

// Hands out each row once. No row's result may depend on which thread takes it.
class SharedRows {
 public:
  explicit SharedRows(Index count) : count_(count) {}

  template <class Work> void for_each(Work work) {
    for (Index row; (row = next_.fetch_add(1, std::memory_order_relaxed)) < count_;) work(row);
  }

 private:
  const Index count_;
  std::atomic<Index> next_{0};
};

// Calls work(rows) on this thread and on `threads` - 1 others, and waits for them all.
template <class Work> void share_rows(Index count, int threads, Work work) {
  SharedRows rows(count);
  std::vector<std::future<void>> others;
  try {
    while (int(others.size()) + 1 < threads) others.push_back(std::async(std::launch::async, work, std::ref(rows)));
  } catch (const std::system_error&) {  // no more threads can start, and those that have will take every row
  }
  work(rows);
  for (auto& other : others) other.get();
}

}  // namespace pannier
