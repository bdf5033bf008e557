// The little of CUDA's half precision that the kernels use.
#pragma once

struct __half {
  _Float16 value;
};

inline __half __float2half(float value) { return {(_Float16)value}; }
inline float __half2float(__half half) { return (float)half.value; }
