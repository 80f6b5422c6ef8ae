# Untested: this image has not been built.
# From the checkout's root:  docker build -f deploy/Dockerfile -t pfdf .
# It listens beyond loopback, so it starts only with token keys, mutual TLS or --insecure (docs/security.md).

FROM python:3.11-slim AS build
COPY . /src
RUN python -m venv /opt/pfdf && /opt/pfdf/bin/pip install --no-cache-dir --constraint /src/constraints.txt /src

FROM python:3.11-slim
COPY --from=build /opt/pfdf /opt/pfdf
RUN useradd --system --uid 10001 pfdf && install -d -o pfdf -m 700 /var/lib/pfdf
USER pfdf
ENV PATH=/opt/pfdf/bin:$PATH PFDF_BIND=0.0.0.0:8080 PFDF_DATA_DIR=/var/lib/pfdf
VOLUME /var/lib/pfdf
EXPOSE 8080
ENTRYPOINT ["pfdf"]
CMD ["serve"]
