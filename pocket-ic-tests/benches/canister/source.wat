;; A block source that holds each request until the benchmark has put a reply in its stable memory and the clock has
;; reached the next second. The benchmark reads and writes it without running a round.
;;
;; Heap:    0  number of the request     8  its second     16  header of the reply     32  "raw_rand"
;;         64  the request         4 MiB  the reply
;; Stable:  0  number of the request that is answered     8  length of the reply     16  the reply
(module
  (import "ic0" "msg_arg_data_size" (func $arg_size (result i32)))
  (import "ic0" "msg_arg_data_copy" (func $arg_copy (param i32 i32 i32)))
  (import "ic0" "msg_reply_data_append" (func $append (param i32 i32)))
  (import "ic0" "msg_reply" (func $reply))
  (import "ic0" "call_new" (func $call_new (param i32 i32 i32 i32 i32 i32 i32 i32)))
  (import "ic0" "call_with_best_effort_response" (func $call_timeout (param i32)))
  (import "ic0" "call_perform" (func $call_perform (result i32)))
  (import "ic0" "stable64_grow" (func $stable_grow (param i64) (result i64)))
  (import "ic0" "stable64_read" (func $stable_read (param i64 i64 i64)))
  (import "ic0" "time" (func $time (result i64)))

  (memory 128)
  (data (i32.const 32) "raw_rand")
  (table funcref (elem $wake))
  (global $request_bytes (mut i32) (i32.const 0))

  (func $second (result i64) (i64.div_u (call $time) (i64.const 1_000_000_000)))

  ;; Only an open call keeps a request open. This one times out as soon as the clock moves.
  (func $sleep
    (call $call_new (i32.const 0) (i32.const 0) (i32.const 32) (i32.const 8)
      (i32.const 0) (i32.const 0) (i32.const 0) (i32.const 0))
    (call $call_timeout (i32.const 0))
    (if (call $call_perform) (then unreachable)))

  (func $wake (param i32)
    (call $stable_read (i64.const 16) (i64.const 0) (i64.const 16))
    (if (i32.or
          (i64.ne (i64.load (i32.const 16)) (i64.load (i32.const 0)))
          (i64.eq (call $second) (i64.load (i32.const 8))))
      (then (return (call $sleep))))
    (call $stable_read (i64.const 0x400000) (i64.const 16) (i64.load (i32.const 24)))
    (call $append (i32.const 0x400000) (i32.load (i32.const 24)))
    (call $reply))

  (func (export "canister_init") (drop (call $stable_grow (i64.const 1))))

  (func (export "canister_update bitcoin_get_successors")
    (i64.store (i32.const 0) (i64.add (i64.load (i32.const 0)) (i64.const 1)))
    (i64.store (i32.const 8) (call $second))
    (global.set $request_bytes (call $arg_size))
    (call $arg_copy (i32.const 64) (i32.const 0) (call $arg_size))
    (call $sleep))

  (func (export "canister_query request")
    (call $append (i32.const 0) (i32.const 8))
    (call $append (i32.const 64) (global.get $request_bytes))
    (call $reply)))
