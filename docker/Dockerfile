# From the project's root:
#     docker build -f docker/Dockerfile -t dnaspde .
#     docker build -f docker/Dockerfile -t dnaspde --build-arg STACK=debian .
#     docker build -f docker/Dockerfile -t dnaspde --build-arg BASE=dolfinx/dolfinx:v0.11.0 .
ARG BASE=debian:trixie-slim
FROM ${BASE}

# Where DOLFINx comes from if the base has none: "wheels" or "debian".
ARG STACK=wheels

USER root
# The cache is outside any home, so that every uid finds the compiled forms.
ENV PATH=/opt/venv/bin:$PATH \
    HOME=/tmp \
    XDG_CACHE_HOME=/opt/cache \
    MPLCONFIGDIR=/opt/cache/matplotlib \
    OMP_NUM_THREADS=1
COPY . /opt/dnaspde
RUN sh /opt/dnaspde/docker/install.sh "$STACK" \
    && python3 /opt/dnaspde/docker/precompile.py \
    && mkdir -p /data \
    && chmod -R a+rX /opt/dnaspde \
    && chmod -R a+rwX /opt/cache /data

USER 1000:1000
WORKDIR /data
CMD ["dnaspde", "--help"]
