# Two images from one file. Build from the top of the repository:
#   docker build -f docker/Dockerfile --target cuda -t bace-gpu:cuda .
#   docker build -f docker/Dockerfile --target cpu  -t bace-gpu:cpu .
FROM python:3.12-slim-bookworm AS base
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
# Apptainer mounts the user's home, whose own packages would shadow the image's.
ENV PYTHONNOUSERSITE=1
# Compile caches go where any --user can write, and where a volume can keep them between runs.
ENV XDG_CACHE_HOME=/cache NUMBA_CACHE_DIR=/cache/numba CUPY_CACHE_DIR=/cache/cupy \
    CUDA_CACHE_PATH=/cache/cuda MPLCONFIGDIR=/cache/matplotlib
# warm.py fills this cache, so that a new container need not compile.
ENV BACE_GPU_BUILT_IN_CACHE=/opt/bace-gpu
RUN useradd --uid 1000 --create-home bace && install -d -m 1777 /cache /data
COPY pyproject.toml README.md LICENSE /src/
COPY bace_gpu /src/bace_gpu
COPY kernels /src/kernels
COPY docker/warm.py /src/
WORKDIR /data
ENTRYPOINT ["bace-gpu"]
CMD ["--help"]

FROM base AS cpu
RUN pip install "/src[hdf5]" && python -P /src/warm.py
USER 1000:1000

# NVRTC and the CUDA runtime come as wheels; the NVIDIA Container Toolkit mounts the driver.
FROM base AS cuda
ARG CUDA=cuda12
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
RUN pip install "/src[${CUDA},dask,hdf5]" && python -P /src/warm.py
USER 1000:1000
