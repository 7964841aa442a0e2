// Runs a CUDA kernel on the CPU, one block at a time, with a fiber for each CUDA thread.
//
// Warps, lanes and blocks run in a shuffled order. Shared memory starts as NaN. A barrier or a
// shuffle that not all of its threads reach is an error.
//
// Kernels that are compiled with -fsanitize=thread call the __tsan hooks at the end of this file
// on every load and store. No sanitizer library is linked: the hooks check bounds, races and reads
// of unwritten shared memory exactly, whatever the order, and count bank conflicts.
#include <ucontext.h>

#include <algorithm>
#include <cstdarg>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <numeric>
#include <random>
#include <vector>

constexpr int LANES = 32, MOST_THREADS = 1024, STACK = 1 << 16, SHARED_WORDS = 228 * 256;

struct Index {
    unsigned x;
};

struct Buffer {
    const char *begin, *end;
};

extern "C" {
Index threadIdx, blockIdx, blockDim;
alignas(128) float shared[2 * SHARED_WORDS];
long bank_conflicts;
void __asan_poison_memory_region(const void*, size_t) __attribute__((weak));
void __asan_unpoison_memory_region(const void*, size_t) __attribute__((weak));
}

namespace {

enum State { READY, AT_SHUFFLE, AT_BARRIER, DONE };

struct Fiber {
    void* jump[5];
    State state;
    int line;
    unsigned offered, received;
    int from_lane;
    std::vector<int> reads;  // Words of shared memory read since the last stop.
};

// Who last touched a word of shared memory, and between which barriers.
struct History {
    int writer, written, reader, read;
};
constexpr int SEVERAL = -2;

alignas(64) char stacks[MOST_THREADS][STACK];
Fiber fibers[MOST_THREADS];
History history[SHARED_WORDS];
void* scheduler[5];
void (*body)(void**);
void** arguments;
std::vector<Buffer> buffers;
int shared_words, phase;
bool in_kernel;
char error[256];

// The builtin jumps cost a few instructions. swapcontext would make a system call each time.
__attribute__((noipa)) void jump(void** to) { __builtin_longjmp(to, 1); }

__attribute__((noipa)) void transfer(void** from, void** to) {
    if (!__builtin_setjmp(from)) jump(to);
}

void stop(State state, int line) {
    Fiber& fiber = fibers[threadIdx.x];
    fiber.state = state;
    fiber.line = line;
    transfer(fiber.jump, scheduler);
}

void fail(const char* format, ...) {
    va_list values;
    va_start(values, format);
    if (!error[0]) vsnprintf(error, sizeof error, format, values);
    va_end(values);
    if (in_kernel) stop(DONE, 0);
}

void fiber_main() {
    for (;;) {
        stop(DONE, 0);
        body(arguments);
    }
}

__attribute__((noipa)) void create_fiber(int thread) {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stacks[thread], 0, STACK};
    makecontext(&context, fiber_main, 0);
    threadIdx.x = thread;
    if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

// Between two stops the lanes make their n-th reads together, as one instruction.
void count_conflicts(Fiber* warp) {
    for (size_t n = 0; n < warp[0].reads.size(); ++n) {
        int word_in_bank[LANES];
        std::fill_n(word_in_bank, LANES, -1);
        for (int lane = 0; lane < LANES && n < warp[lane].reads.size(); ++lane) {
            const int word = warp[lane].reads[n];
            int& other = word_in_bank[word % LANES];
            bank_conflicts += other >= 0 && other != word;
            other = word;
        }
    }
    for (int lane = 0; lane < LANES; ++lane) warp[lane].reads.clear();
}

// Run a warp until all its lanes wait at a barrier or have finished.
void run_warp(int first, const std::vector<int>& lanes) {
    Fiber* warp = fibers + first;
    for (;;) {
        for (int lane : lanes) {
            if (warp[lane].state != READY || error[0]) continue;
            threadIdx.x = first + lane;
            in_kernel = true;
            transfer(scheduler, warp[lane].jump);
            in_kernel = false;
        }
        count_conflicts(warp);
        const Fiber* leader = std::find_if(warp, warp + LANES, [](Fiber& f) { return f.state == AT_SHUFFLE; });
        if (error[0] || leader == warp + LANES) return;
        for (int lane = 0; lane < LANES; ++lane) {
            if (warp[lane].state != AT_SHUFFLE || warp[lane].line != leader->line)
                return fail("divergent shuffle at line %d", leader->line);
            const int from = warp[lane].from_lane;
            warp[lane].received = warp[from >= 0 && from < LANES ? from : lane].offered;
        }
        for (int lane = 0; lane < LANES; ++lane) warp[lane].state = READY;
    }
}

std::vector<int> shuffled(int count, std::mt19937& random) {
    std::vector<int> order(count);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), random);
    return order;
}

void run_block(int threads, std::mt19937& random) {
    std::memset(shared, 0xff, 4 * shared_words);
    std::fill_n(history, shared_words, History{-1, -1, -1, -1});
    for (phase = 0; !error[0]; ++phase) {
        for (int thread = 0; thread < threads; ++thread) fibers[thread].state = READY;
        for (int warp : shuffled(threads / LANES, random)) run_warp(warp * LANES, shuffled(LANES, random));
        for (int thread = 1; thread < threads; ++thread)
            if (fibers[thread].state != fibers[0].state || fibers[thread].line != fibers[0].line)
                return fail("divergent barrier at line %d", std::max(fibers[thread].line, fibers[0].line));
        if (fibers[0].state == DONE) return;
    }
}

void touch_shared(int word, bool writes) {
    const int thread = threadIdx.x;
    if (word >= shared_words) fail("out-of-bounds access to shared word %d of %d", word, shared_words);
    History& h = history[word];
    if (h.written == phase && h.writer != thread)
        fail("race on shared word %d: no barrier after thread %d wrote it", word, h.writer);
    if (writes) {
        if (h.read == phase && h.reader != thread)
            fail("race on shared word %d: no barrier after it was read", word);
        h.writer = thread;
        h.written = phase;
        return;
    }
    if (h.written < 0) fail("race on shared word %d: read before any thread wrote it", word);
    h.reader = h.read == phase && h.reader != thread ? SEVERAL : thread;
    h.read = phase;
    fibers[thread].reads.push_back(word);
}

inline void touch(const void* pointer, size_t size, bool writes) {
    const char* at = static_cast<const char*>(pointer);
    if (size_t(at - stacks[threadIdx.x]) < STACK) return;
    if (pointer == &threadIdx || pointer == &blockIdx || pointer == &blockDim) return;
    const size_t offset = at - reinterpret_cast<const char*>(shared);
    if (offset < sizeof shared) return touch_shared(offset / 4, writes);
    for (const Buffer& buffer : buffers)
        if (at >= buffer.begin && at + size <= buffer.end) return;
    fail("out-of-bounds %s by thread %d of block %d", writes ? "write" : "read", threadIdx.x, blockIdx.x);
}

}  // namespace

extern "C" {

void emulator_barrier(int line) { stop(AT_BARRIER, line); }

unsigned emulator_shuffle(unsigned mask, unsigned bits, int from_lane, int line) {
    if (mask != 0xffffffffu) fail("only whole-warp shuffles are emulated, at line %d", line);
    Fiber& fiber = fibers[threadIdx.x];
    fiber.offered = bits;
    fiber.from_lane = from_lane;
    stop(AT_SHUFFLE, line);
    return fiber.received;
}

// Run blocks first to last - 1. Returns an error message, which is empty where all went well.
const char* launch(void (*run_thread)(void**), void** values, const Buffer* allowed, int allowed_count,
                   int first, int last, int threads, int shared_bytes, unsigned seed) {
    body = run_thread;
    arguments = values;
    buffers.assign(allowed, allowed + allowed_count);
    blockDim.x = threads;
    shared_words = shared_bytes / 4;
    error[0] = 0;
    if (__asan_poison_memory_region) {
        __asan_unpoison_memory_region(shared, sizeof shared);
        __asan_poison_memory_region(shared + shared_words, sizeof shared - shared_bytes);
    }
    for (int thread = 0; thread < threads; ++thread) create_fiber(thread);
    std::mt19937 random(seed);
    for (int block : shuffled(last - first, random)) {
        blockIdx.x = first + block;
        run_block(threads, random);
    }
    return error;
}

void __tsan_init() {}
void __tsan_read_range(const void* at, size_t size) { touch(at, size, false); }
void __tsan_write_range(const void* at, size_t size) { touch(at, size, true); }
#define HOOKS(size)                                                      \
    void __tsan_read##size(const void* at) { touch(at, size, false); }   \
    void __tsan_write##size(const void* at) { touch(at, size, true); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
}
