canisters:
  - name: {{name}}
    build:
      steps:
        - type: script
          commands:
            - sh -c 'cp "$(mooring build {{name}})" "$ICP_WASM_OUTPUT_PATH"'
