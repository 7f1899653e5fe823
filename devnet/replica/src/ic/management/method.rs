//! The management canister's methods: their arguments, whom they concern, and who may call them.

use crate::{reject::Reject, wasm::Input};
use candid::{CandidType, DecoderConfig, Deserialize, Principal};
use ic_management_canister_types::*;
use pocket_ic::ErrorCode;

/// Bounds the work of skipping values that a method does not expect.
const SKIPPING_QUOTA: usize = 10_000;

/// The methods of the IC that this replica lacks, by the start of their names.
const MISSING: [(&str, &str); 14] = [
    ("bitcoin_", "call the Bitcoin canister itself instead"),
    ("http_request", "HTTPS outcalls"),
    ("flexible_http_request", "HTTPS outcalls"),
    ("vetkd_", "vetKeys"),
    ("take_canister_snapshot", "canister snapshots"),
    ("load_canister_snapshot", "canister snapshots"),
    ("list_canister_snapshots", "canister snapshots"),
    ("delete_canister_snapshot", "canister snapshots"),
    ("read_canister_snapshot_", "canister snapshots"),
    ("upload_canister_snapshot_", "canister snapshots"),
    ("node_metrics_history", "metrics"),
    ("canister_metrics", "metrics"),
    ("subnet_metrics", "metrics"),
    ("list_canisters", "subnet administration"),
];

pub enum Method {
    Create(CreateCanisterArgs),
    ProvisionalCreate(ProvisionalCreateCanisterWithCyclesArgs),
    ProvisionalTopUp(ProvisionalTopUpCanisterArgs),
    DepositCycles(CanisterIdRecord),
    UpdateSettings(UpdateSettingsArgs),
    Install(InstallArgs),
    InstallChunked(InstallChunkedCodeArgs),
    Uninstall(UninstallCodeArgs),
    UploadChunk(UploadChunkArgs),
    StoredChunks(CanisterIdRecord),
    ClearChunks(CanisterIdRecord),
    Start(CanisterIdRecord),
    Stop(CanisterIdRecord),
    Delete(CanisterIdRecord),
    Status(CanisterIdRecord),
    Info(CanisterInfoArgs),
    Metadata(CanisterMetadataArgs),
    FetchLogs(FetchCanisterLogsArgs),
    SubnetInfo(SubnetInfoArgs),
    RawRand,
    EcdsaPublicKey(EcdsaPublicKeyArgs),
    SchnorrPublicKey(SchnorrPublicKeyArgs),
    SignWithEcdsa(SignWithEcdsaArgs),
    SignWithSchnorr(SignWithSchnorrArgs),
}

/// `InstallCodeArgs`, decoded in one copy rather than byte by byte.
#[derive(CandidType, Deserialize)]
pub struct InstallArgs {
    pub mode: CanisterInstallMode,
    pub canister_id: Principal,
    #[serde(with = "serde_bytes")]
    pub wasm_module: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub arg: Vec<u8>,
    pub sender_canister_version: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Callers {
    Anyone,
    Canisters,
    Controllers,
    StatusViewers,
    LogViewers,
}

pub fn decode<T: CandidType + for<'a> Deserialize<'a>>(arg: &[u8]) -> Result<T, Reject> {
    let mut config = DecoderConfig::new();
    config.set_skipping_quota(SKIPPING_QUOTA).set_full_error_message(false);
    candid::decode_one_with_config(arg, &config)
        .map_err(|error| Reject::invalid_payload(format!("Error decoding candid: {error:#}")))
}

impl Method {
    pub fn parse(Input { method, arg, .. }: &Input) -> Result<Self, Reject> {
        Ok(match method.as_str() {
            "create_canister" => Self::Create(decode(arg)?),
            "provisional_create_canister_with_cycles" => Self::ProvisionalCreate(decode(arg)?),
            "provisional_top_up_canister" => Self::ProvisionalTopUp(decode(arg)?),
            "deposit_cycles" => Self::DepositCycles(decode(arg)?),
            "update_settings" => Self::UpdateSettings(decode(arg)?),
            "install_code" => Self::Install(decode(arg)?),
            "install_chunked_code" => Self::InstallChunked(decode(arg)?),
            "uninstall_code" => Self::Uninstall(decode(arg)?),
            "upload_chunk" => Self::UploadChunk(decode(arg)?),
            "stored_chunks" => Self::StoredChunks(decode(arg)?),
            "clear_chunk_store" => Self::ClearChunks(decode(arg)?),
            "start_canister" => Self::Start(decode(arg)?),
            "stop_canister" => Self::Stop(decode(arg)?),
            "delete_canister" => Self::Delete(decode(arg)?),
            "canister_status" => Self::Status(decode(arg)?),
            "canister_info" => Self::Info(decode(arg)?),
            "canister_metadata" => Self::Metadata(decode(arg)?),
            "fetch_canister_logs" => Self::FetchLogs(decode(arg)?),
            "subnet_info" => Self::SubnetInfo(decode(arg)?),
            "raw_rand" => decode::<Option<candid::Reserved>>(arg).map(|_| Self::RawRand)?,
            "ecdsa_public_key" => Self::EcdsaPublicKey(decode(arg)?),
            "schnorr_public_key" => Self::SchnorrPublicKey(decode(arg)?),
            "sign_with_ecdsa" => Self::SignWithEcdsa(decode(arg)?),
            "sign_with_schnorr" => Self::SignWithSchnorr(decode(arg)?),
            _ => {
                return Err(match MISSING.iter().find(|(prefix, _)| method.starts_with(prefix)) {
                    Some((_, note)) => Reject::unsupported(format!("the management canister's `{method}` ({note})")),
                    None => Reject::new(
                        ErrorCode::CanisterMethodNotFound,
                        format!("Management canister has no method '{method}'"),
                    ),
                });
            }
        })
    }

    /// Who may call the method, and the canister that it acts on.
    pub fn access(&self) -> (Callers, Option<Principal>) {
        match self {
            Self::UpdateSettings(UpdateSettingsArgs { canister_id, .. })
            | Self::Install(InstallArgs { canister_id, .. })
            | Self::InstallChunked(InstallChunkedCodeArgs { target_canister: canister_id, .. })
            | Self::Uninstall(UninstallCodeArgs { canister_id, .. })
            | Self::UploadChunk(UploadChunkArgs { canister_id, .. }) => (Callers::Controllers, Some(*canister_id)),
            Self::StoredChunks(id) | Self::ClearChunks(id) | Self::Start(id) | Self::Stop(id) | Self::Delete(id) => {
                (Callers::Controllers, Some(id.canister_id))
            }
            Self::Status(id) => (Callers::StatusViewers, Some(id.canister_id)),
            Self::FetchLogs(args) => (Callers::LogViewers, Some(args.canister_id)),
            Self::ProvisionalTopUp(args) => (Callers::Anyone, Some(args.canister_id)),
            Self::ProvisionalCreate(_) => (Callers::Anyone, None),
            Self::DepositCycles(CanisterIdRecord { canister_id })
            | Self::Info(CanisterInfoArgs { canister_id, .. })
            | Self::Metadata(CanisterMetadataArgs { canister_id, .. }) => (Callers::Canisters, Some(*canister_id)),
            Self::Create(_)
            | Self::SubnetInfo(_)
            | Self::RawRand
            | Self::EcdsaPublicKey(_)
            | Self::SchnorrPublicKey(_)
            | Self::SignWithEcdsa(_)
            | Self::SignWithSchnorr(_) => (Callers::Canisters, None),
        }
    }
}
