//! Amounts as people type them.

use bitcoin::{Amount, Denomination};

/// Reads `0.5btc` or `20000sat`. A bare number could be either, and they differ a hundred-million-fold.
pub fn parse(text: &str) -> Result<Amount, String> {
    let text = text.trim().to_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let number = number.trim().replace('_', "");
    if number.contains(',') {
        return Err("a comma is ambiguous: write a point for decimals, and nothing between thousands".into());
    }
    let denomination = match unit {
        "btc" => Denomination::Bitcoin,
        "sat" | "sats" | "satoshi" | "satoshis" => Denomination::Satoshi,
        "" if number.contains('.') => return Err(format!("an amount needs a unit: write {number}btc")),
        "" => return Err(format!("an amount needs a unit: write {number}btc or {number}sat")),
        _ => return Err("the unit must be btc or sat, as in 0.5btc or 20000sat".into()),
    };
    match Amount::from_str_in(&number, denomination) {
        Ok(amount) if amount > Amount::MAX_MONEY => Err("that is more than the 21 million BTC that can exist".into()),
        Ok(amount) => Ok(amount),
        Err(error) => Err(format!("{:#}", anyhow::Error::new(error))),
    }
}

/// Shows an amount as [`parse`] reads it.
pub fn show(amount: Amount) -> String {
    format!("{} sat", amount.to_sat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unit_may_be_spelled_in_any_usual_way() {
        for text in ["0.5btc", " .5 BTC ", "50000000sat", "50_000_000 sats", "50000000 Satoshis", "50000000 sat"] {
            assert_eq!(parse(text), Ok(Amount::from_sat(50_000_000)), "{text}");
        }
    }

    #[test]
    fn each_mistake_is_named() {
        let cases = [
            ("20000", "write 20000btc or 20000sat"),
            ("0.5", "write 0.5btc"),
            ("0,5btc", "comma"),
            ("5eur", "btc or sat"),
            ("1e3sat", "btc or sat"),
            ("0.5sat", "precis"),
            ("-1btc", "less than 0"),
            ("22000000btc", "21 million"),
        ];
        for (text, cause) in cases {
            let error = parse(text).unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
