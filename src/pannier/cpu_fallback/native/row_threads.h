// Threads that work through the rows of stacks while Python goes on. A stack takes about a millisecond, which is too
// short for Python's own threads: they would spend as long waiting for the interpreter.
#pragma once

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>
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

  bool any_left() const { return next_.load(std::memory_order_relaxed) < count_; }
  void drop_the_rest() { next_.store(count_, std::memory_order_relaxed); }

 private:
  const Index count_;
  std::atomic<Index> next_{0};
};

class RowJob;

// The jobs that threads may join, cheapest first. `mutex` also guards each job's count of threads and its error.
struct JobQueue {
  std::mutex mutex;
  std::condition_variable has_work, has_left;
  std::vector<RowJob*> jobs;
  bool is_closed = false;
};

// One kernel over the rows of a stack. Every thread that joins it calls `work`, which takes rows until none is left.
class RowJob {
 public:
  Index cost = 0;

  RowJob(Index rows, std::function<void(SharedRows&)> work) : rows_(rows), work_(std::move(work)) {}

  // `work` holds the job's arrays, so no thread may outlast it.
  ~RowJob() {
    rows_.drop_the_rest();
    if (queue_) leave_queue();
  }

  void join_queue(std::shared_ptr<JobQueue> queue, Index its_cost) {
    queue_ = std::move(queue), cost = its_cost;
    {
      const std::lock_guard lock(queue_->mutex);
      auto& jobs = queue_->jobs;
      jobs.insert(std::find_if(jobs.begin(), jobs.end(), [&](const RowJob* other) { return other->cost > cost; }),
                  this);
    }
    queue_->has_work.notify_all();
  }

  bool has_rows_left() const { return rows_.any_left(); }
  bool is_done() const { return !has_rows_left() && threads_.load() == 0; }

  // Takes the rows that are left on the calling thread too, and returns when all are done.
  void finish() {
    if (has_rows_left()) work_(rows_);
    if (queue_) leave_queue();
    if (error_) std::rethrow_exception(error_);
  }

  // For a thread of the queue, which holds `lock` before and after.
  void serve(std::unique_lock<std::mutex>& lock) {
    std::exception_ptr error;
    ++threads_;
    lock.unlock();
    try {
      work_(rows_);
    } catch (...) {
      error = std::current_exception();
      rows_.drop_the_rest();
    }
    lock.lock();
    if (error) error_ = error;
    --threads_;
    queue_->has_left.notify_all();
  }

 private:
  void leave_queue() {
    // The others are on their last rows, which mostly take less time than falling asleep and waking does.
    for (int turn = 0; turn < 100 && threads_.load(); ++turn) std::this_thread::yield();
    std::unique_lock lock(queue_->mutex);
    auto& jobs = queue_->jobs;
    jobs.erase(std::remove(jobs.begin(), jobs.end(), this), jobs.end());
    queue_->has_left.wait(lock, [&] { return threads_.load() == 0; });
  }

  SharedRows rows_;
  const std::function<void(SharedRows&)> work_;
  std::shared_ptr<JobQueue> queue_;
  std::atomic<int> threads_{0};
  std::exception_ptr error_;
};

// The threads of one run. Closing them loses no job, since `finish` does whatever rows they have not.
class RowThreads {
 public:
  RowThreads() = default;
  RowThreads(const RowThreads&) = delete;
  ~RowThreads() { close(); }

  // Queues the job, and starts threads until there are `threads`.
  void start(RowJob& job, Index cost, size_t threads) {
    job.join_queue(queue_, cost);
    const std::lock_guard lock(queue_->mutex);
    try {
      while (!queue_->is_closed && threads_.size() < threads) threads_.emplace_back(serve, std::ref(*queue_));
    } catch (const std::system_error&) {  // no more threads can start, and those that have will take every row
    }
  }

  void close() {
    {
      const std::lock_guard lock(queue_->mutex);
      queue_->is_closed = true;
    }
    queue_->has_work.notify_all();
    for (auto& thread : threads_) thread.join();
    threads_.clear();
  }

 private:
  static void serve(JobQueue& queue) {
    std::unique_lock lock(queue.mutex);
    while (!queue.is_closed) {
      const auto next = std::find_if(queue.jobs.begin(), queue.jobs.end(), std::mem_fn(&RowJob::has_rows_left));
      if (next == queue.jobs.end()) queue.has_work.wait(lock);
      else (*next)->serve(lock);
    }
  }

  const std::shared_ptr<JobQueue> queue_ = std::make_shared<JobQueue>();
  std::vector<std::thread> threads_;
};

}  // namespace pannier
