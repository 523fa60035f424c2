name: CI
on: [push, pull_request]
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-latest
    container: python:3.11-bookworm
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5  # For `make newest`.
        id: newest
        with: {python-version: "3.13", update-environment: false}
      - run: git config --global --add safe.directory '*' && bash .ci/run
        env:
          NEWEST_PYTHON: ${{ steps.newest.outputs.python-path }}
          EEGJAX_SHARED: ""  # The reference vectors and recordings are not in the repository, so their tests skip.
