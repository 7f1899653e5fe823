//! The real system API.

use candid::Principal;
use ic_cdk::api;
use ic_cdk::call::CallFailed;

use super::{Answer, Call, CallError, Reply, Runtime, reject_code};
use crate::keys::Scheme;

/// The Internet Computer, as the running canister sees it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ic;

impl Runtime for Ic {
    fn call(&self, call: Call) -> Reply {
        Box::pin(async move {
            let start =
                if call.bounded_wait { ic_cdk::call::Call::bounded_wait } else { ic_cdk::call::Call::unbounded_wait };
            let not_made = |error| Answer::new(Err(error), call.cycles);
            match start(call.canister, call.method).take_raw_args(call.argument).with_cycles(call.cycles).await {
                Ok(reply) => Answer::new(Ok(reply.into_bytes()), api::msg_cycles_refunded()),
                Err(CallFailed::InsufficientLiquidCycleBalance(short)) => {
                    not_made(CallError::InsufficientCycles { needed: short.required, available: short.available })
                }
                Err(CallFailed::CallPerformFailed(error)) => {
                    not_made(CallError::Rejected { code: reject_code::SYS_TRANSIENT, message: error.to_string() })
                }
                Err(CallFailed::CallRejected(reject)) => {
                    let (code, message) = (reject.raw_reject_code(), reject.reject_message().into());
                    Answer::new(Err(CallError::Rejected { code, message }), api::msg_cycles_refunded())
                }
            }
        })
    }

    fn now(&self) -> u64 {
        api::time()
    }

    fn is_stopping(&self) -> bool {
        api::canister_status() != api::CanisterStatusCode::Running
    }

    fn liquid_cycles(&self) -> u128 {
        api::canister_liquid_cycle_balance()
    }

    fn signature_cost(&self, scheme: Scheme, key_name: &str) -> Option<u128> {
        // The system API numbers both secp256k1 and bip340secp256k1 zero.
        match scheme {
            Scheme::Ecdsa => api::cost_sign_with_ecdsa(key_name, 0).ok(),
            Scheme::Schnorr => api::cost_sign_with_schnorr(key_name, 0).ok(),
        }
    }

    fn canister_id(&self) -> Option<Principal> {
        Some(api::canister_self())
    }

    fn wake(&self) {
        crate::canister::wake();
    }
}
