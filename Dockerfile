# For NVIDIA GPUs:               docker build -t meanfield .
# With driver 580 or newer:      docker build -t meanfield --build-arg CUDA=13 .
# For CPUs alone:                docker build -t meanfield --build-arg DEVICE=cpu .
# The full image has the compiler for the native library, which the slim one then does without.
FROM python:3.12-bookworm AS wheel
COPY pyproject.toml README.md hatch_build.py /source/
COPY configs /source/configs
COPY hydra_plugins /source/hydra_plugins
COPY meanfield /source/meanfield
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /wheel /source

FROM python:3.12-slim-bookworm

# JAX's wheels bring CUDA's libraries, and the container runtime brings the driver.
ARG DEVICE=gpu
ARG CUDA=12
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    MEANFIELD_DEVICE=${DEVICE} \
    MPLCONFIGDIR=/tmp/matplotlib \
    XDG_CACHE_HOME=/work/.cache \
    PYTHONUNBUFFERED=1

COPY --from=wheel /wheel /wheel
RUN if [ "$DEVICE" = gpu ]; then extras="[sbml,cuda$CUDA]"; else extras="[sbml]"; fi \
    && pip install --no-cache-dir "$(echo /wheel/*.whl)$extras" \
    && useradd --create-home --uid 1000 meanfield \
    && install --directory --owner meanfield /work

USER 1000
WORKDIR /work
VOLUME /work
ENTRYPOINT ["meanfield"]
CMD ["solve"]
