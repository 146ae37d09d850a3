# Any base that has Python 3.11 or later, with venv.
ARG BASE=python:3.15-slim

FROM ${BASE} AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY operator operator
RUN python3 -m venv /opt/workerscaler \
    && /opt/workerscaler/bin/pip install --no-cache-dir --constraint constraints.txt . \
    && /opt/workerscaler/bin/pip uninstall --yes pip setuptools

FROM ${BASE}
COPY --from=build /opt/workerscaler /opt/workerscaler
ENV PATH=/opt/workerscaler/bin:/usr/local/bin:/usr/bin:/bin PYTHONUNBUFFERED=1
# A number, so that the kubelet can check runAsNonRoot. Any other uid works too.
USER 65532:65532
EXPOSE 8080
ENTRYPOINT ["workerscaler"]
CMD ["run"]
