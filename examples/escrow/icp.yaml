canisters:
  - name: escrow
    build:
      steps:
        - type: script
          commands:
            - sh -c 'cp "$(cargo run --quiet --package mooring-toolchain -- canister escrow)" "$ICP_WASM_OUTPUT_PATH"'
