canisters:
  - name: wallet
    build:
      steps:
        - type: script
          commands:
            - sh -c 'cp "$(cargo run --quiet --package mooring-toolchain -- canister wallet)" "$ICP_WASM_OUTPUT_PATH"'
