# The end-to-end suites on DFINITY's PocketIC server and a released Bitcoin Core, in place of the embedded replica
# and the development snapshot that `.ci/run` uses.
name: upstream

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

env:
  POCKET_IC_VERSION: 16.1.0
  BITCOIN_VERSION: "30.2"

jobs:
  suites:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4

      - name: Install the Wasm toolchain
        run: |
          rustup toolchain install stable --profile minimal --target wasm32-unknown-unknown
          rustup default stable
          sudo apt-get update
          sudo apt-get install --yes --no-install-recommends clang llvm

      - name: Download PocketIC
        working-directory: ${{ runner.temp }}
        run: |
          curl --fail --location --output pocket-ic.gz \
            "https://github.com/dfinity/pocketic/releases/download/$POCKET_IC_VERSION/pocket-ic-x86_64-linux.gz"
          gunzip pocket-ic.gz
          chmod +x pocket-ic
          echo "POCKET_IC_BIN=$PWD/pocket-ic" >> "$GITHUB_ENV"

      - name: Download Bitcoin Core
        working-directory: ${{ runner.temp }}
        run: |
          release="https://bitcoincore.org/bin/bitcoin-core-$BITCOIN_VERSION"
          archive="bitcoin-$BITCOIN_VERSION-x86_64-linux-gnu.tar.gz"
          curl --fail --location --remote-name-all "$release/$archive" "$release/SHA256SUMS"
          sha256sum --check --ignore-missing SHA256SUMS
          tar -xzf "$archive"
          echo "BITCOIND_EXE=$PWD/bitcoin-$BITCOIN_VERSION/bin/bitcoind" >> "$GITHUB_ENV"

      - name: Run the suites
        run: ./run test --test suite

      - name: Run the demo
        run: ./run demo
