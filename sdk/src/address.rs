//! Addresses as people type and paste them.

use bitcoin::address::{NetworkUnchecked, ParseError};
use bitcoin::bech32::primitives::decode::SegwitHrpstringError;
use bitcoin::{Address, base58, bech32};

use crate::error::excerpt;
use crate::{Error, Network, Result};

/// Reads an address of `network`, whether it has spaces around it, is in upper case, or is a `bitcoin:` URI.
///
/// A URI's optional parameters, its amount included, are ignored; one with a required (`req-`) parameter is refused,
/// as BIP21 asks. Base58 addresses are case-sensitive by design.
///
/// ```
/// use mooring_sdk::{Error, Network, parse_address};
///
/// let typed = " bitcoin:BC1QW508D6QEJXTDG4Y5R3ZARVARY0C5XW7KV8F3T4?label=Shop\n";
/// assert_eq!(parse_address(typed, Network::Mainnet)?.to_string(), "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4");
/// assert!(matches!(parse_address(typed, Network::Regtest), Err(Error::WrongNetwork { .. })));
/// # Ok::<(), Error>(())
/// ```
pub fn parse_address(text: &str, network: Network) -> Result<Address> {
    let text = strip_uri(trim(text))?;
    let address: Address<NetworkUnchecked> = text.parse().map_err(|error| diagnose(text, error))?;
    address
        .require_network(network.into())
        .map_err(|_| Error::WrongNetwork { address: excerpt(text), expected: network.to_string() })
}

/// Drops white space, and the invisible marks that come along with copied text.
pub(crate) fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'..='\u{200f}'))
}

fn strip_uri(text: &str) -> Result<&str> {
    let Some((_, uri)) = text.split_once(':').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bitcoin")) else {
        return Ok(text);
    };
    let (address, query) = uri.split_once('?').unwrap_or((uri, ""));
    if query.split('&').any(|parameter| parameter.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("req-"))) {
        return Err(invalid(text, "the URI has a required parameter that is not supported"));
    }
    Ok(trim(address.trim_start_matches("//")))
}

/// `bitcoin` reports a broken segwit address as broken base58, which would name the wrong cause.
fn diagnose(text: &str, error: ParseError) -> Error {
    let is_segwit = text
        .split_once('1')
        .is_some_and(|(prefix, _)| ["bc", "tb", "bcrt"].iter().any(|known| prefix.eq_ignore_ascii_case(known)));
    let bad_checksum = Error::BadChecksum { address: excerpt(text) };
    match (bech32::segwit::decode(text), error) {
        _ if text.is_empty() => invalid(text, "it is empty"),
        (Err(error), _) if is_segwit => match error.0 {
            SegwitHrpstringError::Checksum(_) => bad_checksum,
            other => invalid(text, &root_cause(&other)),
        },
        (_, ParseError::Base58(base58::Error::IncorrectChecksum(_))) => bad_checksum,
        (_, other) => invalid(text, &root_cause(&other)),
    }
}

fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

fn invalid(text: &str, reason: &str) -> Error {
    Error::InvalidAddress { address: excerpt(text), reason: excerpt(reason) }
}
