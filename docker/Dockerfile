# Build from the repository's root:
#   docker build -f docker/Dockerfile -t gpu-nlm .                       driver 580 or newer
#   docker build -f docker/Dockerfile -t gpu-nlm --build-arg CUDA=12 .   driver 525, or before Turing
#
# No CUDA base image is needed: pip brings NVRTC, and `--gpus` brings the driver.
ARG BASE=python:3.12-slim

FROM ${BASE} AS build
ARG CUDA=13
RUN case "$CUDA" in 12|13) ;; *) echo "CUDA must be 12 or 13, not $CUDA" >&2; exit 1 ;; esac
COPY pyproject.toml README.md LICENSE /source/
COPY gpu_nlm /source/gpu_nlm
COPY kernels /source/kernels
RUN python3 -m venv /opt/gpu-nlm \
    && /opt/gpu-nlm/bin/pip install --no-cache-dir "/source[cuda${CUDA},all]"

FROM ${BASE}
COPY --from=build /opt/gpu-nlm /opt/gpu-nlm
ENV PATH=/opt/gpu-nlm/bin:$PATH \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility,video \
    CUPY_CACHE_DIR=/cache/cupy \
    NUMBA_CACHE_DIR=/cache/numba \
    CUDA_CACHE_PATH=/cache/cuda \
    MPLCONFIGDIR=/cache/matplotlib
# The CPU's kernels are compiled for the processor of the build. Any user may write the caches,
# so that --user works.
RUN mkdir -p /cache/cupy /cache/numba /cache/cuda /data \
    && gpu-nlm doctor --require cpu \
    && gpu-nlm warmup --backend cpu \
    && chmod -R a+rwX /cache /data
# The first account on most Linux hosts, and so the likeliest owner of a mounted folder.
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["gpu-nlm"]
CMD ["--help"]
