//! Who may call the management canister, and who pays for a user's call.

use super::method::{Callers, Method};
use crate::{
    ic::{Ic, canister::Canister, message::Request},
    reject::Reject,
};
use candid::Principal;
use pocket_ic::ErrorCode;

/// A settings change this small may unfreeze its canister, so a frozen canister still takes it.
const SMALL_SETTINGS_CHANGE: usize = 512;

impl Ic {
    /// Decides on a user's update call before it is queued, and charges the canister that it concerns.
    pub(in crate::ic) fn admit_management_call(&mut self, request: &Request) -> Result<(), Reject> {
        let (method, name) = (Method::parse(&request.input)?, &request.input.method);
        let target = match method.access() {
            (Callers::Canisters, _) => {
                return Err(Reject::refused(format!("Only canisters can call ic00 method {name}")));
            }
            (Callers::LogViewers, _) => {
                return Err(Reject::refused(format!("{name} is only accessible to users as a query")));
            }
            (Callers::Anyone, _) | (_, None) => return Ok(()),
            (_, Some(target)) => target,
        };
        self.authorize(&method, request.input.caller).map_err(|reject| match reject.code {
            ErrorCode::CanisterInvalidController => {
                Reject::new(reject.code, format!("Only controllers of canister {target} can call ic00 method {name}"))
            }
            _ => reject,
        })?;
        let (canister, _) = self.callee(target)?;
        let fee = canister.subnet.ingress_fee(request.payload_bytes());
        if matches!(method, Method::UpdateSettings(_)) && request.payload_bytes() <= SMALL_SETTINGS_CHANGE {
            canister.balance = canister.balance.saturating_sub(fee);
            return Ok(());
        }
        canister.withdraw(fee)
    }

    pub(super) fn authorize(&mut self, method: &Method, caller: Principal) -> Result<(), Reject> {
        let (callers, Some(target)) = method.access() else { return Ok(()) };
        let (canister, _) = self.callee(target)?;
        match callers {
            // A canister manages its own chunk store.
            Callers::Controllers
                if caller == target
                    && matches!(method, Method::UploadChunk(_) | Method::StoredChunks(_) | Method::ClearChunks(_)) =>
            {
                Ok(())
            }
            Callers::Controllers => check_controller(canister, caller),
            Callers::StatusViewers if caller != target && !canister.settings.shows_status_to(caller) => {
                let message = format!("Caller {caller} is not allowed to read the canister status");
                Err(Reject::new(ErrorCode::CanisterStatusAccessDenied, message))
            }
            Callers::LogViewers if !canister.settings.shows_log_to(caller) => {
                Err(Reject::refused(format!("Caller {caller} is not allowed to access canister logs")))
            }
            _ => Ok(()),
        }
    }
}

pub fn check_controller(canister: &Canister, caller: Principal) -> Result<(), Reject> {
    if canister.settings.controllers.contains(&caller) {
        return Ok(());
    }
    let controllers: Vec<_> = canister.settings.controllers.iter().map(Principal::to_text).collect();
    let message = format!(
        "Only the controllers of the canister {} can control it.\nCanister's controllers: {}\nSender's ID: {caller}",
        canister.id,
        controllers.join(" ")
    );
    Err(Reject::new(ErrorCode::CanisterInvalidController, message))
}
