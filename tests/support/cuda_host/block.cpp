// Runs a CUDA kernel on the host. Compile with -DKERNEL=<its name>, and kernel.cu on the path.
//
// Each thread of a block is a coroutine with a stack of its own. It runs until it returns, or
// reaches a shuffle or a barrier. One warp goes all the way to the next barrier before another
// starts, which is the most that a GPU may let warps drift apart. A shuffle or a barrier that some
// thread never reaches is undefined on a GPU, and is an error here.

#undef _FORTIFY_SOURCE  // its longjmp refuses to change stacks
#include <math.h>
#include <setjmp.h>
#include <ucontext.h>

#include <type_traits>
#include <utility>

namespace host {

constexpr unsigned WARP = 32, MOST_THREADS = 1024;
enum Stop { RETURNED, SHUFFLE, BARRIER };

struct Thread {
    jmp_buf place;  // swapcontext makes a system call, and these jumps do not
    bool exists;
    Stop stop;
    long line;
    unsigned mask, source;
    double sent, received;
    alignas(16) char stack[1 << 16];
};

Thread threads[MOST_THREADS];
Thread* current;
jmp_buf scheduler;
void** arguments;

__attribute__((noinline)) void pause(Stop stop, long line) {
    current->stop = stop;
    current->line = line;
    if (!_setjmp(current->place)) _longjmp(scheduler, 1);
}

}  // namespace host

struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(threads)

// The line tells calls apart. In a template that is every use of it, so the check is partial.
double __shfl_xor_sync(unsigned mask, double value, int flipped, long line = __builtin_LINE()) {
    host::current->mask = mask;
    host::current->sent = value;
    host::current->source = (threadIdx.x ^ flipped) % host::WARP;
    host::pause(host::SHUFFLE, line);
    return host::current->received;
}

void __syncthreads(long line = __builtin_LINE()) { host::pause(host::BARRIER, line); }

#include "kernel.cu"

namespace host {

// Like cuLaunchKernel, this takes the address of each argument, and trusts its type.
template <class... T, std::size_t... I>
void call(void (*kernel)(T...), std::index_sequence<I...>) {
    kernel(*static_cast<T*>(arguments[I])...);
}

template <class... T>
void call(void (*kernel)(T...)) {
    call(kernel, std::index_sequence_for<T...>{});
}

template <class T>
constexpr char code = std::is_same_v<T, const double*> ? 'r'
                    : std::is_same_v<T, double*>       ? 'w'
                    : std::is_same_v<T, long long>     ? 'q'
                                                       : '?';

template <class... T>
const char* codes(void (*)(T...)) {
    static const char text[] = {code<T>..., 0};
    return text;
}

void serve() {
    while (true) {
        call(KERNEL);
        pause(RETURNED, 0);
    }
}

__attribute__((noinline)) void resume(unsigned index) {
    current = threads + index;
    threadIdx.x = index;
    if (_setjmp(scheduler)) return;
    if (current->exists) _longjmp(current->place, 1);
    static ucontext_t start;
    getcontext(&start);
    start.uc_stack.ss_sp = current->stack;
    start.uc_stack.ss_size = sizeof current->stack;
    makecontext(&start, serve, 0);
    current->exists = true;
    setcontext(&start);
}

bool together(const Thread* first, unsigned count) {
    for (const Thread* one = first; one < first + count; ++one)
        if (one->stop != first->stop || one->line != first->line) return false;
    return true;
}

const char* run_warp(unsigned first, bool backwards) {
    Thread* const lanes = threads + first;
    while (true) {
        for (unsigned turn = 0; turn < WARP; ++turn)
            resume(first + (backwards ? WARP - 1 - turn : turn));
        if (!together(lanes, WARP)) return "the lanes of a warp wait in different places";
        if (lanes->stop != SHUFFLE) return nullptr;
        for (Thread* lane = lanes; lane < lanes + WARP; ++lane) {
            if (lane->mask != 0xffffffffu) return "a shuffle's mask leaves out a lane";
            lane->received = lanes[lane->source].sent;
        }
    }
}

const char* run_block(bool backwards) {
    const unsigned warps = blockDim.x / WARP;
    do {
        for (unsigned turn = 0; turn < warps; ++turn)
            if (const char* error =
                    run_warp((backwards ? warps - 1 - turn : turn) * WARP, backwards))
                return error;
        if (!together(threads, blockDim.x)) return "the warps of a block wait in different places";
    } while (threads->stop != RETURNED);
    return nullptr;
}

}  // namespace host

// One letter for each parameter: an array that is read, one that is written, or a 64-bit integer.
extern "C" const char* signature() { return host::codes(KERNEL); }

// Returns what went wrong, or null. A GPU promises no order, so `backwards` reverses all of them.
extern "C" const char* launch(unsigned blocks, unsigned threads, void** arguments, bool backwards) {
    if (!blocks || !threads || threads > host::MOST_THREADS)
        return "CUDA refuses this grid or block";
    if (threads % host::WARP) return "the block is not a whole number of warps";
    host::arguments = arguments;
    gridDim.x = blocks;
    blockDim.x = threads;
    for (unsigned turn = 0; turn < blocks; ++turn) {
        blockIdx.x = backwards ? blocks - 1 - turn : turn;
        if (const char* error = host::run_block(backwards)) {
            for (host::Thread& thread : host::threads) thread.exists = false;
            return error;
        }
    }
    return nullptr;
}
