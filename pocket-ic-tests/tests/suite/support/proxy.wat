;; Forwards a call, with cycles, and answers with its reply or rejection.
;; The argument is: cycles (8 bytes), the callee (10), the length of the method's name (1), the name, and its argument.
(module
  (import "ic0" "msg_arg_data_size" (func $size (result i32)))
  (import "ic0" "msg_arg_data_copy" (func $copy (param i32 i32 i32)))
  (import "ic0" "msg_reject_msg_size" (func $reject_size (result i32)))
  (import "ic0" "msg_reject_msg_copy" (func $reject_copy (param i32 i32 i32)))
  (import "ic0" "msg_reply_data_append" (func $append (param i32 i32)))
  (import "ic0" "msg_reply" (func $reply))
  (import "ic0" "msg_reject" (func $reject (param i32 i32)))
  (import "ic0" "call_new" (func $call_new (param i32 i32 i32 i32 i32 i32 i32 i32)))
  (import "ic0" "call_data_append" (func $call_append (param i32 i32)))
  (import "ic0" "call_cycles_add128" (func $call_cycles (param i64 i64)))
  (import "ic0" "call_perform" (func $call_perform (result i32)))
  (memory 16)
  (table funcref (elem $replied $rejected))

  (func (export "canister_update forward") (local $name i32)
    (call $copy (i32.const 0) (i32.const 0) (call $size))
    (local.set $name (i32.load8_u (i32.const 18)))
    (call $call_new (i32.const 8) (i32.const 10) (i32.const 19) (local.get $name)
      (i32.const 0) (i32.const 0) (i32.const 1) (i32.const 0))
    (call $call_append
      (i32.add (i32.const 19) (local.get $name))
      (i32.sub (call $size) (i32.add (i32.const 19) (local.get $name))))
    (call $call_cycles (i64.const 0) (i64.load (i32.const 0)))
    (if (call $call_perform) (then unreachable)))

  (func $replied (param i32)
    (call $copy (i32.const 0) (i32.const 0) (call $size))
    (call $append (i32.const 0) (call $size))
    (call $reply))

  (func $rejected (param i32)
    (call $reject_copy (i32.const 0) (i32.const 0) (call $reject_size))
    (call $reject (i32.const 0) (call $reject_size))))
