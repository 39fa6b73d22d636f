# From the top of the checkout:  docker build -f docker/Dockerfile -t cem-dolfinx .
# docs/install.md has the commands to run it.
ARG BASE=dolfinx/dolfinx:v0.11.0
FROM ${BASE}

# Without the "dolfinx" extra: the image has its own build.
COPY . /opt/cem-dolfinx
RUN PIP_BREAK_SYSTEM_PACKAGES=1 python3 -m pip install --no-cache-dir /opt/cem-dolfinx

COPY docker/entrypoint.sh /usr/local/bin/as-folder-owner
RUN chmod 755 /usr/local/bin/as-folder-owner && mkdir -p /case

# The second pair matters only where the image's MPI is Open MPI.
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
    OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
WORKDIR /case
ENTRYPOINT ["as-folder-owner"]
CMD ["cem-dolfinx", "--help"]
