// The native library's entry points, which XLA calls through its foreign function interface.
// `build.py` compiles this file once for each set of instructions.
#include <vector>

#include "marginals.h"
#include "passes.h"
#include "xla/ffi/api/ffi.h"

namespace meanfield {
namespace {

namespace ffi = xla::ffi;

enum Kernel { kForward, kTangent, kTransposed, kMarginals };

// A float counts cells exactly only so far.
constexpr Index kFewestCells = 4, kMostCells = 1 << 23;

Array array_of(ffi::AnyBuffer buffer) {
  return {buffer.untyped_data(), {buffer.dimensions().begin(), buffer.dimensions().end()}};
}

template <class V>
void run(Kernel kernel, const Call& call) {
  if (kernel == kForward) forward<V>(call);
  if (kernel == kTangent) tangent<V>(call);
  if (kernel == kTransposed) transposed<V>(call);
  if (kernel == kMarginals) marginals<V>(call.pool, call.in[0], call.out);
}

ffi::Error handle(ffi::ThreadPool threads, ffi::RemainingArgs in, ffi::RemainingRets out,
                  Index kernel, Index axis, bool periodic, bool before, bool after) {
  const Pool pool{threads.num_threads(),
                  [&](std::function<void()> work) { threads.Schedule(std::move(work)); }};
  Call call{pool, {}, {}, int(axis), periodic, {before, after}};
  for (size_t i = 0; i < in.size(); i++) call.in.push_back(array_of(*in.get<ffi::AnyBuffer>(i)));
  for (size_t i = 0; i < out.size(); i++)
    call.out.push_back(array_of(**out.get<ffi::AnyBuffer>(i)));
  if (product(call.out[0].shape) == 0) return ffi::Error::Success();
  if (kernel != kMarginals) {
    const Index cells = call.out[0].shape[axis];
    if (cells < kFewestCells || cells > kMostCells) {
      return ffi::Error::InvalidArgument("A native pass takes 4 to 2^23 cells on its axis.");
    }
  }
  const ffi::DataType type = in.get<ffi::AnyBuffer>(0)->element_type();
  if (type != ffi::F32 && type != ffi::F64) {
    return ffi::Error::InvalidArgument("The native kernels take float32 or float64.");
  }
  (type == ffi::F32 ? run<Floats> : run<Doubles>)(Kernel(kernel), call);
  return ffi::Error::Success();
}

}  // namespace
}  // namespace meanfield

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(meanfield_kernels, meanfield::handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<int64_t>("kernel")
                                  .Attr<int64_t>("axis")
                                  .Attr<bool>("periodic")
                                  .Attr<bool>("before")
                                  .Attr<bool>("after"));

// Returns the bytes in the widest vectors that this processor has, of those that are compiled for.
extern "C" int meanfield_vector_bytes() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 64 : 32;
  }
#endif
  return 16;
}

#pragma GCC visibility pop
