FROM python:3.11.14-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/packlife \
    && /opt/packlife/bin/pip install --no-cache-dir -c constraints.txt '.[cloud]'

FROM python:3.11.14-slim-bookworm
COPY --from=build /opt/packlife /opt/packlife
# Compose runs it as whoever ran `packlife init`, so any user may write here.
RUN install -d -m 1777 /fleet
ENV PATH=/opt/packlife/bin:$PATH HOME=/tmp OPENBLAS_NUM_THREADS=1 PYTHONUNBUFFERED=1
USER 10001:10001
CMD ["packlife", "--help"]
