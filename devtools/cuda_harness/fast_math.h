// The errors that CUDA's programming guide allows under --use_fast_math.
//
// Each result is moved by up to its bound. How far depends on the arguments alone, as on a GPU.
// emulator.py writes `a / b` as `a / Fast() / b`, which parses the same way.
#pragma once

inline unsigned __float_as_uint(float x) { return __builtin_bit_cast(unsigned, x); }
inline float __uint_as_float(unsigned x) { return __builtin_bit_cast(float, x); }
inline bool is_power_of_two(float x) { return __float_as_uint(x) << 9 == 0; }

// From -most to most.
inline int scatter(float x, int most) {
    return int((__float_as_uint(x) * 2654435761u >> 12) % (2 * most + 1)) - most;
}

// Denormals become 0, as under -ftz=true.
inline float off_by_ulps(float exact, float argument, int most) {
    if (__builtin_fabsf(exact) < 0x1p-125f) return 0.0f * exact;
    if (!(__builtin_fabsf(exact) < 0x1p127f)) return exact;
    return __uint_as_float(__float_as_uint(exact) + scatter(argument, most));
}

inline float __fdividef(float a, float b) {
    if (__builtin_fabsf(b) > 0x1p126f && __builtin_isfinite(b)) return 0.0f * a;
    return is_power_of_two(b) ? a / b : off_by_ulps(a / b, a + b, 2);
}

inline float fast_sqrt(float x) {
    const float root = __builtin_sqrtf(x);
    return is_power_of_two(root) ? root : off_by_ulps(root, x, 1);
}

inline float fast_exp2(float x) { return x ? off_by_ulps(__builtin_exp2(x), x, 2) : 1.0f; }

inline float fast_exp(float x) {
    const float size = __builtin_fminf(__builtin_fabsf(x), 200.0f);
    return x ? off_by_ulps(__builtin_exp(x), x, 2 + int(1.173f * size)) : 1.0f;
}

// Near 1, the error of a logarithm is absolute.
inline float near_one(float exact, float x, float error, int ulps) {
    if (x < 0.5f || x > 2.0f) return off_by_ulps(exact, x, ulps);
    return exact + error * scatter(x, 8) / 8;
}

inline float fast_log(float x) { return near_one(__builtin_log(x), x, 3.589e-7f, 3); }
inline float fast_pow(float x, float y) { return fast_exp2(y * near_one(__builtin_log2(x), x, 0x1p-22f, 2)); }
inline float fast_cbrt(float x) { return off_by_ulps(__builtin_cbrt(x), x, 1); }

// The bound holds from -pi to pi, and none is given beyond.
inline float fast_cos(float x) {
    return __builtin_cos(x) + (__builtin_fabsf(x) < 3.1416f ? 4.18e-7f : 1e-3f) * scatter(x, 8) / 8;
}

#define __cosf fast_cos
#define sqrtf fast_sqrt
#define exp2f fast_exp2
#define expf fast_exp
#define logf fast_log
#define powf fast_pow
#define cbrtf fast_cbrt

struct Fast {};

template <class A>
struct Numerator {
    A a;

    template <class B>
    __attribute__((always_inline)) constexpr auto operator/(B b) const {
        if constexpr (__is_same(decltype(a / b), float))
            if (!__builtin_is_constant_evaluated()) return __fdividef(a, b);
        return a / b;
    }
};

template <class A>
__attribute__((always_inline)) constexpr Numerator<A> operator/(A a, Fast) { return {a}; }
