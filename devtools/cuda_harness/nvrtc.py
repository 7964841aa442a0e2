"""Compiles CUDA with the real NVRTC, which needs no driver when it is called directly."""

from cupy_backends.cuda.libs import nvrtc

from gpu_nlm.backends.cuda.tiles import Device

KB = 1024
CUPYS_FLAGS = ("-ftz=true", "--device-as-default-execution-space")

# Shared memory for a block and a multiprocessor, from NVIDIA's table of compute capabilities.
DEVICES = {
    75: Device(64 * KB, 64 * KB),
    80: Device(163 * KB, 164 * KB),
    86: Device(99 * KB, 100 * KB),
    89: Device(99 * KB, 100 * KB),
    90: Device(227 * KB, 228 * KB),
    120: Device(99 * KB, 100 * KB),
}


def compile_cubin(code, options, architecture):
    """The machine code and the compiler's log. This adds the flags that CuPy does."""
    program = nvrtc.createProgram(code, "kernel.cu", [], [])
    try:
        flags = [*options, *CUPYS_FLAGS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
        try:
            nvrtc.compileProgram(program, flags)
        except nvrtc.NVRTCError as error:
            raise RuntimeError(nvrtc.getProgramLog(program)) from error
        # The binding drops the last byte as if it ended a string. The ELF file needs it.
        return nvrtc.getCUBIN(program) + b"\0", nvrtc.getProgramLog(program)
    finally:
        nvrtc.destroyProgram(program)
