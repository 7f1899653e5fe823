//! Decoding Candid that a stranger wrote.

use candid::{CandidType, DecoderConfig, Deserialize};

/// Skipping costs at least one unit for each level of nesting, so this also keeps the stack from overflowing.
const SKIPPING_QUOTA: usize = 1_000;
const MAX_TYPES: usize = 64;
const MAX_TYPE_TABLE_BYTES: usize = 2_048;
/// Room for the largest honest message, a list of empty blobs included.
const QUOTA_PER_BYTE: usize = 16;
const MAX_ERROR_CHARS: usize = 300;

/// Decodes a single value, within limits on the work that it takes.
pub fn decode<'a, T: CandidType + Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, String> {
    let mut config = DecoderConfig::new();
    config
        .set_skipping_quota(SKIPPING_QUOTA)
        .set_decoding_quota(bytes.len().saturating_mul(QUOTA_PER_BYTE).saturating_add(100 * SKIPPING_QUOTA))
        .set_max_type_len(MAX_TYPES)
        .set_max_header_len(MAX_TYPE_TABLE_BYTES)
        .set_full_error_message(false);
    candid::utils::decode_one_with_config(bytes, &config).map_err(|error| shorten(&format!("{error:#}")))
}

/// Cuts a stranger's text to a length fit for an error message.
pub fn shorten(text: &str) -> String {
    text.chars().take(MAX_ERROR_CHARS).collect()
}
