// Runs the threads of a block as fibers of the calling thread, one block after another.
//
// A warp runs as far as it can before the next starts, and every other launch goes through blocks,
// warps and lanes backwards, so a result that depends on their order shows. Threads that do not
// all arrive at one barrier end the launch with an error.
#include <setjmp.h>
#include <ucontext.h>

namespace emulation {

struct Fiber {
    Thread thread;
    jmp_buf resume;
    Fiber* next;  // to run when this one waits; null for the scheduler
    Meeting waits_at;
    int line;
    char stack[32 * 1024];
};

inline thread_local const Launch* this_launch;
inline thread_local jmp_buf* scheduler;

void meet(Meeting kind, int line) {
    Fiber& fiber = *reinterpret_cast<Fiber*>(this_thread);
    fiber.waits_at = kind;
    fiber.line = line;
    if (_setjmp(fiber.resume)) return;
    if (!fiber.next) _longjmp(*scheduler, 1);
    this_thread = &fiber.next->thread;
    _longjmp(fiber.next->resume, 1);
}

inline void fiber_main() {
    for (;;) {
        meet(EXIT, 0);
        this_launch->call(this_launch->arguments);
    }
}

// ucontext only starts a fiber: its switches make a system call, and _longjmp does not.
[[gnu::noinline]] inline void switch_to(Fiber& fiber, ucontext_t* first_time = nullptr) {
    jmp_buf here;
    scheduler = &here;
    this_thread = &fiber.thread;
    if (_setjmp(here)) return;
    if (first_time) setcontext(first_time);
    _longjmp(fiber.resume, 1);
}

inline bool together(const Fiber* fibers, unsigned count) {
    for (unsigned i = 1; i < count; ++i)
        if (fibers[i].waits_at != fibers[0].waits_at || fibers[i].line != fibers[0].line) return false;
    return true;
}

// Returns 0, or the line at which threads parted (-1 if the first had left the kernel).
inline int run(const Launch& launch) {
    static thread_local bool backwards = false;
    backwards = !backwards;
    auto ordered = [](unsigned i, unsigned count) { return backwards ? count - 1 - i : i; };
    const unsigned threads = launch.block_threads, blocks = launch.grid.x * launch.grid.y;
    struct Storage {
        void* memory;
        ~Storage() { std::free(memory); }
    };
    const Storage stacks{std::malloc(threads * sizeof(Fiber))};
    Fiber* fibers = static_cast<Fiber*>(stacks.memory);
    unsigned long long mailboxes[32][2][32];
    this_launch = &launch;
    for (unsigned i = 0; i < threads; ++i) {
        fibers[i].thread = {{i, 0, 0}, {}, {threads, 1, 1}, launch.grid, mailboxes[i / 32], 0};
        ucontext_t start;
        getcontext(&start);
        start.uc_stack = {fibers[i].stack, 0, sizeof(fibers[i].stack)};
        makecontext(&start, fiber_main, 0);
        fibers[i].next = nullptr;
        switch_to(fibers[i], &start);
    }
    for (Fiber* warp = fibers; warp < fibers + threads; warp += 32)
        for (unsigned lane = 0; lane < 31; ++lane)
            warp[ordered(lane, 32)].next = &warp[ordered(lane + 1, 32)];
    for (unsigned b = 0; b < blocks; ++b) {
        const Storage shared{fresh_shared_memory(launch.shared_bytes)};
        block_shared_memory = static_cast<double(*)[]>(shared.memory);
        const unsigned block = ordered(b, blocks);
        for (unsigned i = 0; i < threads; ++i)
            fibers[i].thread.block = {block % launch.grid.x, block / launch.grid.x, 0};
        do {
            for (unsigned w = 0; w < threads / 32; ++w) {
                Fiber* warp = fibers + 32 * ordered(w, threads / 32);
                do {
                    switch_to(warp[ordered(0, 32)]);
                    if (!together(warp, 32)) return warp->line ? warp->line : -1;
                } while (warp->waits_at == WARP_BARRIER || warp->waits_at == WARP_EXCHANGE);
            }
            if (!together(fibers, threads)) return fibers->line ? fibers->line : -1;
        } while (fibers->waits_at != EXIT);
    }
    return 0;
}

}  // namespace emulation
