;; The fixed part of the proxy. Its memory:
;;     0  the cycles to attach
;;    16  the cycles that came back last
;;    32  the length of the target's id, and the id
;;    64  the names of the methods
;;  4096  the message in hand
(import "ic0" "msg_arg_data_size" (func $arg_size (result i32)))
(import "ic0" "msg_arg_data_copy" (func $arg_copy (param i32 i32 i32)))
(import "ic0" "msg_reject_msg_size" (func $reason_size (result i32)))
(import "ic0" "msg_reject_msg_copy" (func $reason_copy (param i32 i32 i32)))
(import "ic0" "msg_cycles_refunded128" (func $refunded (param i32)))
(import "ic0" "msg_reply_data_append" (func $append (param i32 i32)))
(import "ic0" "msg_reply" (func $reply))
(import "ic0" "msg_reject" (func $reject (param i32 i32)))
(import "ic0" "call_new" (func $call_new (param i32 i32 i32 i32 i32 i32 i32 i32)))
(import "ic0" "call_data_append" (func $call_append (param i32 i32)))
(import "ic0" "call_cycles_add128" (func $call_cycles (param i64 i64)))
(import "ic0" "call_perform" (func $call_perform (result i32)))

(memory 33)
(table funcref (elem $on_reply $on_reject))

(func $forward (param $name i32) (param $length i32)
  (call $call_new (i32.const 33) (i32.load8_u (i32.const 32)) (local.get $name) (local.get $length)
    (i32.const 0) (i32.const 0) (i32.const 1) (i32.const 0))
  (call $arg_copy (i32.const 4096) (i32.const 0) (call $arg_size))
  (call $call_append (i32.const 4096) (call $arg_size))
  (call $call_cycles (i64.load (i32.const 8)) (i64.load (i32.const 0)))
  (if (call $call_perform) (then unreachable)))

(func $on_reply (param i32)
  (call $refunded (i32.const 16))
  (call $arg_copy (i32.const 4096) (i32.const 0) (call $arg_size))
  (call $append (i32.const 4096) (call $arg_size))
  (call $reply))

(func $on_reject (param i32)
  (call $refunded (i32.const 16))
  (call $reason_copy (i32.const 4096) (i32.const 0) (call $reason_size))
  (call $reject (i32.const 4096) (call $reason_size)))

(func (export "canister_update attach")
  (call $arg_copy (i32.const 0) (i32.const 0) (i32.const 16))
  (call $reply))

(func (export "canister_query attached_and_refunded")
  (call $append (i32.const 0) (i32.const 32))
  (call $reply))
