name: CI
on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the upgrade test installs the last release from its commit
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      - uses: actions/setup-node@v4
        with:
          node-version: "20"
      - run: bash .ci/run

  smoke:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: azure/setup-helm@v4
      - uses: helm/kind-action@v1
        with:
          cluster_name: smoke
      - run: docker build --tag workerscaler:smoke .
      - run: kind load docker-image workerscaler:smoke --name smoke
      - run: make smoke IMAGE=workerscaler:smoke

  # docs/development.md lists the variable, the secrets and the PyPI publisher that this needs.
  publish:
    if: startsWith(github.ref, 'refs/tags/v')
    needs: [test, smoke]
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    environment: release
    permissions:
      contents: read
      id-token: write
      packages: write
    env:
      REGISTRY: ${{ vars.REGISTRY }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: azure/setup-helm@v4
      - uses: docker/setup-qemu-action@v3
      - uses: docker/setup-buildx-action@v3
      - name: Check the tag, and build the wheel
        run: |
          : "${REGISTRY:?set the repository variable REGISTRY, as HOST/OWNER}"
          pip install build
          python -m build
          test -f "dist/workerscaler-${GITHUB_REF_NAME#v}.tar.gz" \
            || { echo "The tag is not the version in pyproject.toml."; exit 1; }
      - name: Log in to the registry
        env:
          LOGIN: ${{ secrets.REGISTRY_USER || github.actor }}
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD || github.token }}
        run: |
          docker login "${REGISTRY%%/*}" --username "$LOGIN" --password-stdin <<<"$PASSWORD"
          helm registry login "${REGISTRY%%/*}" --username "$LOGIN" --password-stdin <<<"$PASSWORD"
      - name: Push the image
        run: make push IMAGE="$REGISTRY/workerscaler:${GITHUB_REF_NAME#v}"
      - name: Push the charts, which name that image
        run: |
          sed -i "s|^  repository: workerscaler$|  repository: $REGISTRY/workerscaler|" charts/*/values.yaml
          helm package charts/* --destination packaged
          for chart in packaged/*.tgz; do helm push "$chart" "oci://$REGISTRY/charts"; done
      - uses: pypa/gh-action-pypi-publish@release/v1
