# For NVIDIA GPUs:               docker build -t meanfield .
# With driver 580 or newer:      docker build -t meanfield --build-arg CUDA=13 .
# For CPUs alone:                docker build -t meanfield --build-arg DEVICE=cpu .
FROM python:3.12-slim-bookworm

# JAX's wheels bring CUDA's libraries, and the container runtime brings the driver.
ARG DEVICE=gpu
ARG CUDA=12
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    MEANFIELD_DEVICE=${DEVICE} \
    MPLCONFIGDIR=/tmp/matplotlib \
    XDG_CACHE_HOME=/work/.cache \
    PYTHONUNBUFFERED=1

COPY pyproject.toml README.md /source/
COPY configs /source/configs
COPY hydra_plugins /source/hydra_plugins
COPY meanfield /source/meanfield
RUN if [ "$DEVICE" = gpu ]; then extras="[sbml,cuda$CUDA]"; else extras="[sbml]"; fi \
    && pip install --no-cache-dir "/source$extras" \
    && useradd --create-home --uid 1000 meanfield \
    && install --directory --owner meanfield /work

USER 1000
WORKDIR /work
VOLUME /work
ENTRYPOINT ["meanfield"]
CMD ["solve"]
