# From the root of a clone:
#     docker build -f cluster_configs/kubernetes/Dockerfile -t annforge .
# For GPUs, add --build-arg EXTRAS=all,cuda13.
FROM python:3.12-slim
ARG EXTRAS=all
COPY pyproject.toml README.md LICENSE /src/
COPY pipeline /src/pipeline
RUN pip install --no-cache-dir "/src[${EXTRAS}]" && useradd --create-home annforge
USER annforge
