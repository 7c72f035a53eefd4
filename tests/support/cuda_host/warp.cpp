// Runs a CUDA kernel on the host. Compile with -DKERNEL=<its name>, and kernel.cu on the path.
//
// Each of a warp's 32 lanes is a coroutine with a stack of its own. A lane runs until it returns or
// reaches a shuffle, and no value is exchanged until every lane has stopped. A shuffle that some
// lane never reaches is undefined on a GPU, and is an error here.

#include <math.h>
#include <ucontext.h>

#include <type_traits>
#include <utility>

namespace host {

constexpr int SIZE = 32;

struct Lane {
    ucontext_t context;
    bool done;
    int line, source;
    unsigned mask;
    double sent, received;
    alignas(16) char stack[1 << 15];
};

Lane lanes[SIZE];
ucontext_t scheduler;
int current;
void** arguments;

}  // namespace host

struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;

#define __global__

double __shfl_xor_sync(unsigned mask, double value, int flipped, int line = __builtin_LINE()) {
    host::Lane& lane = host::lanes[host::current];
    lane.mask = mask;
    lane.sent = value;
    lane.source = (host::current ^ flipped) % host::SIZE;
    lane.line = line;
    swapcontext(&lane.context, &host::scheduler);
    return lane.received;
}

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

void run_lane() {
    call(KERNEL);
    lanes[current].done = true;
}

const char* run_warp(unsigned first_thread, bool backwards) {
    for (Lane& lane : lanes) {
        if (!lane.context.uc_link) getcontext(&lane.context);
        lane.context.uc_stack.ss_sp = lane.stack;
        lane.context.uc_stack.ss_size = sizeof lane.stack;
        lane.context.uc_link = &scheduler;
        lane.done = false;
        makecontext(&lane.context, run_lane, 0);
    }
    while (true) {
        int finished = 0;
        for (int turn = 0; turn < SIZE; ++turn) {
            current = backwards ? SIZE - 1 - turn : turn;
            threadIdx.x = first_thread + current;
            swapcontext(&scheduler, &lanes[current].context);
            finished += lanes[current].done;
        }
        if (finished == SIZE) return nullptr;
        if (finished) return "a lane returned while others waited for it in a shuffle";
        for (Lane& lane : lanes) {
            if (lane.mask != 0xffffffffu) return "a shuffle's mask leaves out a lane";
            if (lane.line != lanes[0].line) return "the lanes wait in different shuffles";
            lane.received = lanes[lane.source].sent;
        }
    }
}

}  // namespace host

// One letter for each parameter: an array that is read, one that is written, or a 64-bit integer.
extern "C" const char* signature() { return host::codes(KERNEL); }

// Returns what went wrong, or null. A GPU promises no order, so `backwards` reverses all of them.
extern "C" const char* launch(unsigned blocks, unsigned threads, void** arguments, bool backwards) {
    if (!blocks || !threads || threads > 1024) return "CUDA refuses this grid or block";
    if (threads % host::SIZE) return "the block is not a whole number of warps";
    host::arguments = arguments;
    gridDim.x = blocks;
    blockDim.x = threads;
    const unsigned per_block = threads / host::SIZE, warps = blocks * per_block;
    for (unsigned turn = 0; turn < warps; ++turn) {
        const unsigned warp = backwards ? warps - 1 - turn : turn;
        blockIdx.x = warp / per_block;
        if (const char* error = host::run_warp(warp % per_block * host::SIZE, backwards))
            return error;
    }
    return nullptr;
}
