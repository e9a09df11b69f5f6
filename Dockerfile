FROM python:3.11-slim AS build
RUN python -m venv /opt/gmcp
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY gmcp_bandit gmcp_bandit
COPY clients clients
COPY app app
COPY worker worker
COPY migrations migrations
RUN /opt/gmcp/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim
RUN useradd --create-home --uid 10001 gmcp
COPY --from=build /opt/gmcp /opt/gmcp
ENV PATH=/opt/gmcp/bin:$PATH NUMBA_CACHE_DIR=/home/gmcp/kernels
USER 10001
WORKDIR /home/gmcp
# Compiled here, the kernels are ready when a container starts on a like processor.
RUN python -m gmcp_bandit.warmup && mkdir -m 700 gmcp-data
EXPOSE 8000
CMD ["gmcp", "serve", "--host", "0.0.0.0"]
