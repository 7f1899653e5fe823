canisters:
  - name: payroll
    build:
      steps:
        - type: script
          commands:
            - sh -c 'cp "$(cargo run --quiet --package mooring-toolchain -- canister payroll)" "$ICP_WASM_OUTPUT_PATH"'
