;; The fields of a module that the tests steer. `support::module` wraps them, together with a test's own.
;; Memory: 0 the counter, 8 scratch, 64 free for tests, 4096 the argument.

(import "ic0" "accept_message" (func $accept_message))
(import "ic0" "call_cycles_add128" (func $call_cycles_add128 (param i64 i64)))
(import "ic0" "call_data_append" (func $call_data_append (param i32 i32)))
(import "ic0" "call_new" (func $call_new (param i32 i32 i32 i32 i32 i32 i32 i32)))
(import "ic0" "call_on_cleanup" (func $call_on_cleanup (param i32 i32)))
(import "ic0" "call_perform" (func $call_perform (result i32)))
(import "ic0" "call_with_best_effort_response" (func $call_with_best_effort_response (param i32)))
(import "ic0" "debug_print" (func $debug_print (param i32 i32)))
(import "ic0" "global_timer_set" (func $global_timer_set (param i64) (result i64)))
(import "ic0" "msg_arg_data_copy" (func $msg_arg_data_copy (param i32 i32 i32)))
(import "ic0" "msg_arg_data_size" (func $msg_arg_data_size (result i32)))
(import "ic0" "msg_cycles_accept" (func $msg_cycles_accept (param i64) (result i64)))
(import "ic0" "msg_cycles_refunded" (func $msg_cycles_refunded (result i64)))
(import "ic0" "msg_reject" (func $msg_reject (param i32 i32)))
(import "ic0" "msg_reject_code" (func $msg_reject_code (result i32)))
(import "ic0" "msg_reject_msg_copy" (func $msg_reject_msg_copy (param i32 i32 i32)))
(import "ic0" "msg_reject_msg_size" (func $msg_reject_msg_size (result i32)))
(import "ic0" "msg_reply" (func $msg_reply))
(import "ic0" "msg_reply_data_append" (func $msg_reply_data_append (param i32 i32)))
(import "ic0" "performance_counter" (func $performance_counter (param i32) (result i64)))
(import "ic0" "stable64_grow" (func $stable64_grow (param i64) (result i64)))
(import "ic0" "stable64_read" (func $stable64_read (param i64 i64 i64)))
(import "ic0" "stable64_size" (func $stable64_size (result i64)))
(import "ic0" "stable64_write" (func $stable64_write (param i64 i64 i64)))
(import "ic0" "time" (func $time (result i64)))
(import "ic0" "trap" (func $trap (param i32 i32)))

(memory 1)
(global $count (mut i64) (i64.const 0))
(data (i32.const 32) "boom")

;; In the order of `support::Then`.
(table funcref (elem $relay $ignore $bump_and_trap $bump_quietly $reply_count $reply_refund))

(func $reserve (param $end i32)
  (local $missing i32)
  (local.set $missing (i32.sub (i32.shr_u (i32.add (local.get $end) (i32.const 0xffff)) (i32.const 16)) (memory.size)))
  (if (i32.gt_s (local.get $missing) (i32.const 0)) (then (drop (memory.grow (local.get $missing))))))

(func $load_arg
  (call $reserve (i32.add (i32.const 4096) (call $msg_arg_data_size)))
  (call $msg_arg_data_copy (i32.const 4096) (i32.const 0) (call $msg_arg_data_size)))

(func $number (result i64) (call $load_arg) (i64.load (i32.const 4096)))

(func $append (param i64)
  (i64.store (i32.const 8) (local.get 0))
  (call $msg_reply_data_append (i32.const 8) (i32.const 8)))

(func $reply (param i64) (call $append (local.get 0)) (call $msg_reply))

(func $boom (call $trap (i32.const 32) (i32.const 4)))

(func $stable_count (result i64)
  (if (i64.eqz (call $stable64_size)) (then (return (i64.const 0))))
  (call $stable64_read (i64.const 8) (i64.const 0) (i64.const 8))
  (i64.load (i32.const 8)))

;; Counts in the heap, in a global and in stable memory.
(func $bump
  (i64.store (i32.const 0) (i64.add (i64.load (i32.const 0)) (i64.const 1)))
  (global.set $count (i64.add (global.get $count) (i64.const 1)))
  (i64.store (i32.const 8) (i64.add (call $stable_count) (i64.const 1)))
  (if (i64.eqz (call $stable64_size)) (then (drop (call $stable64_grow (i64.const 1)))))
  (call $stable64_write (i64.const 0) (i64.const 8) (i64.const 8)))

(func $counts (export "canister_query counts")
  (call $append (i64.load (i32.const 0)))
  (call $append (global.get $count))
  (call $reply (call $stable_count)))

(func (export "canister_update bump") (export "canister_query bump_in_query") (call $bump) (call $counts))
(func (export "canister_update bump_and_trap") (call $bump) (call $boom))
(func (export "canister_update bump_and_reject") (call $bump) (call $msg_reject (i32.const 32) (i32.const 4)))
(func (export "canister_update stay_silent"))
(func (export "canister_query time") (call $reply (call $time)))
(func (export "canister_query size") (call $reply (i64.extend_i32_u (call $msg_arg_data_size))))
(func (export "canister_update accept") (call $reply (call $msg_cycles_accept (call $number))))
(func (export "canister_update accept_and_trap") (drop (call $msg_cycles_accept (call $number))) (call $boom))
(func (export "canister_update set_timer") (call $reply (call $global_timer_set (call $number))))

(func $echo (export "canister_query echo")
  (call $load_arg)
  (call $msg_reply_data_append (i32.const 4096) (call $msg_arg_data_size))
  (call $msg_reply))

(func (export "canister_update print")
  (call $load_arg)
  (call $debug_print (i32.const 4096) (call $msg_arg_data_size))
  (call $msg_reply))

;; Makes the call that the argument describes, as `support::Call` lays it out. Returns what `call_perform` does.
(func $try_call (result i32)
  (call $load_arg)
  (call $call_new
    (i32.const 4128) (i32.load (i32.const 4120)) (i32.const 4160) (i32.load (i32.const 4124))
    (i32.load (i32.const 4108)) (i32.const 0) (i32.load (i32.const 4108)) (i32.const 0))
  (call $call_on_cleanup (i32.load (i32.const 4112)) (i32.const 0))
  (if (i64.ne (i64.load (i32.const 4096)) (i64.const 0))
    (then (call $call_cycles_add128 (i64.const 0) (i64.load (i32.const 4096)))))
  (if (i32.load (i32.const 4104)) (then (call $call_with_best_effort_response (i32.load (i32.const 4104)))))
  (call $call_data_append (i32.const 4224) (i32.sub (call $msg_arg_data_size) (i32.const 128)))
  (call $reserve (i32.load (i32.const 4116)))
  (call $call_data_append (i32.const 0) (i32.load (i32.const 4116)))
  (call $call_perform))

(func $call (export "canister_update call") (if (call $try_call) (then (unreachable))))
(func (export "canister_update try_call") (call $reply (i64.extend_i32_u (call $try_call))))
(func (export "canister_update call_and_trap") (call $call) (call $boom))
(func (export "canister_update bump_and_call") (export "canister_composite_query compose") (call $bump) (call $call))

;; Passes on a reply, or a reject as "<code> <message>".
(func $relay (param i32)
  (if (i32.eqz (call $msg_reject_code)) (then (return (call $echo))))
  (i32.store16 (i32.const 4096) (i32.add (i32.const 0x2030) (call $msg_reject_code)))
  (call $msg_reject_msg_copy (i32.const 4098) (i32.const 0) (call $msg_reject_msg_size))
  (call $msg_reject (i32.const 4096) (i32.add (i32.const 2) (call $msg_reject_msg_size))))

(func $ignore (param i32))
(func $bump_and_trap (param i32) (call $bump) (call $boom))
(func $bump_quietly (param i32) (call $bump))
(func $reply_count (param i32) (call $counts))
(func $reply_refund (param i32) (call $reply (call $msg_cycles_refunded)))
