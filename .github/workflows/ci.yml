name: CI

on: [push, pull_request]

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    container:
      image: debian:bookworm
      # The tests make network namespaces, so that Tor and the other servers have no way out.
      # --init reaps the processes that they leave behind.
      options: --privileged --init
    steps:
      # Without git, the checkout would be a plain folder, and the packaging tests need a repository.
      - run: apt-get update -qq && apt-get install -y -qq --no-install-recommends ca-certificates git
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: git config --global --add safe.directory "$PWD"
      - run: .ci/run
