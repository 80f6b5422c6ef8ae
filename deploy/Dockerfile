# From the checkout's root:  docker build -f deploy/Dockerfile -t pfdf .
# docs/install.md has the steps. pfdf listens beyond loopback here, so it needs token keys, mutual TLS or --insecure.
#
# Built and run with buildah, on a Debian 12 tree with Python 3.11 in place of python:3.11-slim.
# Untested with Docker, and on the real python:3.11-slim.

FROM python:3.11-slim AS build
COPY . /src
RUN python -m venv /opt/pfdf && /opt/pfdf/bin/pip install --no-cache-dir --constraint /src/constraints.txt /src

FROM python:3.11-slim
COPY --from=build /opt/pfdf /opt/pfdf
RUN useradd --uid 10001 --user-group pfdf && install -d -o pfdf -g pfdf -m 700 /var/lib/pfdf
USER pfdf
ENV PATH=/opt/pfdf/bin:$PATH PFDF_BIND=0.0.0.0:8080 PFDF_DATA_DIR=/var/lib/pfdf
VOLUME /var/lib/pfdf
EXPOSE 8080
ENTRYPOINT ["pfdf"]
CMD ["serve"]
