// Lets g++ compile the product's .cu files as they are. scheduler.cpp runs the result.
#pragma once
#include "fast_math.h"

#define __global__
#define __device__
#define __shared__
#define __launch_bounds__(...)

struct Index {
    unsigned x;
};
extern "C" {
extern Index threadIdx, blockIdx, blockDim;
void emulator_barrier(int line);
unsigned emulator_shuffle(unsigned mask, unsigned bits, int from_lane, int line);
}

template <class T>
inline T shuffle(unsigned mask, T value, int from_lane, int line) {
    return __builtin_bit_cast(T, emulator_shuffle(mask, __builtin_bit_cast(unsigned, value), from_lane, line));
}

inline double shuffle(unsigned mask, double value, int from_lane, int line) {
    const auto bits = __builtin_bit_cast(unsigned long long, value);
    const unsigned long long high = emulator_shuffle(mask, bits >> 32, from_lane, line);
    return __builtin_bit_cast(double, high << 32 | emulator_shuffle(mask, bits, from_lane, line));
}

#define __syncthreads() emulator_barrier(__LINE__)
#define __shfl_sync(mask, value, lane) shuffle(mask, value, lane, __LINE__)
#define __shfl_xor_sync(mask, value, by) shuffle(mask, value, int(threadIdx.x % 32) ^ (by), __LINE__)
#define __shfl_up_sync(mask, value, by) shuffle(mask, value, int(threadIdx.x % 32) - (by), __LINE__)
#define __shfl_down_sync(mask, value, by) shuffle(mask, value, int(threadIdx.x % 32) + (by), __LINE__)

inline int abs(int x) { return x < 0 ? -x : x; }
inline int min(int a, int b) { return a < b ? a : b; }
inline int max(int a, int b) { return a > b ? a : b; }
inline float fabsf(float x) { return __builtin_fabsf(x); }
inline float fmaf(float a, float b, float c) { return float(double(a) * b + c); }
inline float fminf(float a, float b) { return a < b || b != b ? a : b; }
inline float fmaxf(float a, float b) { return a > b || b != b ? a : b; }
// The C library's own. Inline versions under these names would call themselves.
extern "C" {
float rintf(float), floorf(float), copysignf(float, float);
double rint(double), fabs(double), fmin(double, double);
}
inline long long __float2ll_rn(float x) { return (long long)rintf(x); }
// One fiber runs at a time. Nothing but shared memory is watched for races.
inline void atomicAdd(unsigned long long* sum, unsigned long long value) { *sum += value; }
template <class T>
inline bool isfinite(T x) { return __builtin_isfinite(x); }

// A kernel's parameter types as the compiler sees them, and a way to call it with raw bytes.
template <class... Parameters>
struct Entry {
    template <class T>
    static const char* name() { return __PRETTY_FUNCTION__; }

    static int describe(const char** names, int* sizes) {
        int count = 0;
        ((names[count] = name<Parameters>(), sizes[count++] = sizeof(Parameters)), ...);
        return count;
    }

    template <class T>
    __attribute__((no_sanitize("thread"))) static T read(void** arguments, int index) {
        return *static_cast<T*>(arguments[index]);
    }

    template <int... I>
    static void call(void (*kernel)(Parameters...), void** arguments) {
        if constexpr (sizeof...(I) == sizeof...(Parameters))
            kernel(read<Parameters>(arguments, I)...);
        else
            call<I..., sizeof...(I)>(kernel, arguments);
    }
};

template <class... Parameters>
Entry<Parameters...> entry_of(void (*)(Parameters...));

#define EXPORT(kernel)                                                   \
    extern "C" int describe(const char** names, int* sizes) {            \
        return decltype(entry_of(kernel))::describe(names, sizes);       \
    }                                                                    \
    extern "C" void run_thread(void** arguments) {                       \
        decltype(entry_of(kernel))::call(kernel, arguments);             \
    }
