canisters:
  - name: hello
    build:
      steps:
        - type: script
          commands:
            - sh -c 'cp "$(cargo run --quiet --package mooring-toolchain -- canister hello)" "$ICP_WASM_OUTPUT_PATH"'
