//! The methods that create, change and delete canisters, and the history that they leave.

use super::{access::check_controller, cycles, method::InstallArgs};
use crate::{
    ic::{
        Ic,
        canister::{Canister, Deployment},
        message::{Origin, Request},
    },
    reject::{Reject, grouped},
    subnet::Subnet,
};
use candid::Principal;
use ic_management_canister_types::*;
use pocket_ic::ErrorCode;

const DEFAULT_PROVISIONAL_CYCLES: u128 = 100_000_000_000_000;

impl Ic {
    fn subnet_of(&self, request: &Request) -> Subnet {
        self.topology.subnet(request.subnet.as_slice()).expect("subnets are never removed")
    }

    fn change_origin(&self, request: &Request, canister_version: Option<u64>) -> Result<ChangeOrigin, Reject> {
        let Origin::Canister { id, .. } = request.origin else {
            return Ok(ChangeOrigin::FromUser(FromUserRecord { user_id: request.input.caller }));
        };
        if let (Some(claimed), Some(caller)) = (canister_version, self.canisters.get(&id))
            && claimed > caller.version()
        {
            return Err(Reject::violation(format!("sender_canister_version {claimed} is not the caller's version")));
        }
        Ok(ChangeOrigin::FromCanister(FromCanisterRecord { canister_id: id, canister_version }))
    }

    pub(super) fn create_for_cycles(
        &mut self,
        request: &mut Request,
        args: CreateCanisterArgs,
    ) -> Result<CanisterIdRecord, Reject> {
        let (attached, fee) = (request.input.attached_cycles, self.subnet_of(request).creation_fee());
        let Some(balance) = attached.checked_sub(fee) else {
            let message = format!(
                "Creating a canister requires a fee of {} that is deducted from the canister's initial balance but \
                 only {} cycles were received with the create_canister request.",
                grouped(fee),
                grouped(attached)
            );
            return Err(Reject::new(ErrorCode::InsufficientCyclesForCreateCanister, message));
        };
        let created = self.create(request, args, None, balance)?;
        request.input.attached_cycles = 0;
        Ok(created)
    }

    pub(super) fn create_provisionally(
        &mut self,
        request: &Request,
        args: ProvisionalCreateCanisterWithCyclesArgs,
    ) -> Result<CanisterIdRecord, Reject> {
        let ProvisionalCreateCanisterWithCyclesArgs { amount, settings, specified_id, sender_canister_version } = args;
        let balance = amount.as_ref().map_or(DEFAULT_PROVISIONAL_CYCLES, cycles);
        self.create(request, CreateCanisterArgs { settings, sender_canister_version }, specified_id, balance)
    }

    fn create(
        &mut self,
        request: &Request,
        args: CreateCanisterArgs,
        chosen_id: Option<Principal>,
        balance: u128,
    ) -> Result<CanisterIdRecord, Reject> {
        let (subnet, origin) = (self.subnet_of(request), self.change_origin(request, args.sender_canister_version)?);
        let canister_id = match chosen_id {
            Some(id) if self.canisters.contains_key(&id) => {
                let message = format!("Unsuccessful canister creation: canister id {id} already exists.");
                return Err(Reject::new(ErrorCode::CanisterIdAlreadyExists, message));
            }
            Some(id) if self.topology.host_of(id).is_none_or(|host| host.id != subnet.id) => {
                let message = format!("Specified CanisterId {id} is not hosted by subnet {}.", subnet.id);
                return Err(Reject::new(ErrorCode::CanisterNotHostedBySubnet, message));
            }
            Some(id) => id,
            None => self.topology.allocate_id(subnet.id, |id| self.canisters.contains_key(id)).ok_or_else(|| {
                Reject::new(ErrorCode::MaxNumberOfCanistersReached, "The subnet has no canister ids left.")
            })?,
        };
        let mut canister = Canister::new(canister_id, subnet, request.input.caller, balance, self.env.time);
        canister.update_settings(args.settings.unwrap_or_default())?;
        let record =
            CreationRecord { controllers: canister.settings.controller_list(), environment_variables_hash: None };
        canister.record_change(self.env.time, origin, ChangeDetails::Creation(record));
        self.canisters.insert(canister_id, canister);
        Ok(CanisterIdRecord { canister_id })
    }

    pub(super) fn update_settings(&mut self, request: &Request, args: UpdateSettingsArgs) -> Result<(), Reject> {
        let origin = self.change_origin(request, args.sender_canister_version)?;
        let (canister, env) = self.callee(args.canister_id)?;
        let sets_controllers = args.settings.controllers.is_some();
        canister.update_settings(args.settings)?;
        canister.bump_version();
        if sets_controllers {
            let record = ControllersChangeRecord { controllers: canister.settings.controller_list() };
            canister.record_change(env.time, origin, ChangeDetails::ControllersChange(record));
        }
        Ok(())
    }

    pub(super) fn install(&mut self, request: &Request, args: InstallArgs) -> Result<(), Reject> {
        let InstallArgs { mode, canister_id, wasm_module, arg, sender_canister_version } = args;
        let origin = self.change_origin(request, sender_canister_version)?;
        let module = self.compiler.compile(&wasm_module).map_err(|reject| reject.raised_by(canister_id))?;
        let record = CodeDeploymentRecord {
            module_hash: module.hash.to_vec(),
            mode: match mode {
                CanisterInstallMode::Install => CodeDeploymentMode::Install,
                CanisterInstallMode::Reinstall => CodeDeploymentMode::Reinstall,
                CanisterInstallMode::Upgrade(_) => CodeDeploymentMode::Upgrade,
            },
        };
        let (canister, env) = self.callee(canister_id)?;
        canister.install(env, Deployment { mode, module, caller: request.input.caller, arg })?;
        canister.record_change(env.time, origin, ChangeDetails::CodeDeployment(record));
        Ok(())
    }

    pub(super) fn install_chunked(&mut self, request: &Request, args: InstallChunkedCodeArgs) -> Result<(), Reject> {
        let InstallChunkedCodeArgs { mode, target_canister: canister_id, arg, sender_canister_version, .. } = args;
        let subnet = self.callee(canister_id)?.0.subnet.id;
        let (store, _) = self.callee(args.store_canister.unwrap_or(canister_id))?;
        if store.subnet.id != subnet {
            let message = format!("Store canister {} is not on the subnet of the target canister.", store.id);
            return Err(Reject::new(ErrorCode::CanisterNotFound, message));
        }
        if store.id != request.input.caller {
            check_controller(store, request.input.caller)?;
        }
        let wasm_module = store.join_chunks(&args.chunk_hashes_list, &args.wasm_module_hash)?;
        self.install(request, InstallArgs { mode, canister_id, wasm_module, arg, sender_canister_version })
    }

    pub(super) fn uninstall(&mut self, request: &Request, args: &UninstallCodeArgs) -> Result<(), Reject> {
        let origin = self.change_origin(request, args.sender_canister_version)?;
        let (canister, env) = self.callee(args.canister_id)?;
        canister.uninstall(env);
        canister.record_change(env.time, origin, ChangeDetails::CodeUninstall);
        Ok(())
    }

    pub(super) fn delete(&mut self, caller: Principal, id: Principal) -> Result<(), Reject> {
        if caller == id {
            return Err(Reject::new(
                ErrorCode::CanisterInvalidController,
                format!("Canister {id} cannot delete itself."),
            ));
        }
        let (canister, env) = self.callee(id)?;
        canister.prepare_deletion(env)?;
        self.canisters.remove(&id);
        Ok(())
    }
}
