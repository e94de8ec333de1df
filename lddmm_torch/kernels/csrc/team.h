// Loops on PyTorch's own OpenMP threads: a second pool would compete with its spinning workers.
#pragma once
#include <atomic>

#include "numbers.h"

struct Team {
    static constexpr Index WORTHWHILE = 20000;  // cycles; for less, waking the threads costs more than it saves

    void (*parallel)(void (*)(void *), void *, unsigned, unsigned);  // GOMP_parallel, or null for one thread
    int64_t threads;

    // Call work(task, thread) for each task. `cycles` is a rough cost of them all.
    template <class Work> void run(Index tasks, Index cycles, const Work &work) const {
        if (threads == 1 || tasks == 1 || cycles < WORTHWHILE) {
            for (Index task = 0; task < tasks; task++) work(task, 0);
            return;
        }
        struct Job {
            const Work &work;
            Index tasks;
            std::atomic<Index> next_task{0}, next_thread{0};
        } job{work, tasks};
        auto drain = [](void *argument) {
            Job &job = *static_cast<Job *>(argument);
            const Index thread = job.next_thread++;
            for (Index task; (task = job.next_task++) < job.tasks;) job.work(task, thread);
        };
        parallel(drain, &job, threads, 0);
    }

    // Call work(begin, end, thread) on ranges that cover `count` items, of about `cycles` each.
    template <class Work> void split(Index count, Index cycles, const Work &work) const {
        const Index tasks = threads == 1 ? 1 : std::min(count, 2 * threads);
        run(tasks, count * cycles,
            [&](Index task, Index thread) { work(count * task / tasks, count * (task + 1) / tasks, thread); });
    }
};
