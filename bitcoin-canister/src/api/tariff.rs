use ic_btc_interface::Fees;

use super::{Call, Error};

/// What one call costs in cycles.
#[derive(Clone, Copy)]
pub struct Tariff {
    /// Kept even if the request is refused for a fault of its own.
    base: u128,
    per_ten_instructions: u128,
    /// Added if the request succeeds.
    surcharge: u128,
    /// What the caller must attach, and the most that is taken.
    maximum: u128,
}

impl Tariff {
    pub fn utxos(fees: &Fees) -> Self {
        Self::metered(fees.get_utxos_base, fees.get_utxos_cycles_per_ten_instructions, fees.get_utxos_maximum)
    }

    pub fn headers(fees: &Fees) -> Self {
        let rate = fees.get_block_headers_cycles_per_ten_instructions;
        Self::metered(fees.get_block_headers_base, rate, fees.get_block_headers_maximum)
    }

    pub fn balance(fees: &Fees) -> Self {
        Self::metered(fees.get_balance, 0, fees.get_balance_maximum)
    }

    pub fn percentiles(fees: &Fees) -> Self {
        Self::metered(fees.get_current_fee_percentiles, 0, fees.get_current_fee_percentiles_maximum)
    }

    pub fn send(fees: &Fees, bytes: usize) -> Self {
        let (base, surcharge) =
            (fees.send_transaction_base, fees.send_transaction_per_byte.saturating_mul(bytes as u128));
        Self { base, per_ten_instructions: 0, surcharge, maximum: base.saturating_add(surcharge) }
    }

    fn metered(base: u128, per_ten_instructions: u128, maximum: u128) -> Self {
        Self { base, per_ten_instructions, surcharge: 0, maximum: maximum.max(base) }
    }

    /// Runs `serve` if the call brings enough cycles, and takes what that cost. The IC refunds the rest.
    pub fn charge_for<T>(self, call: &mut dyn Call, serve: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        let received = call.cycles_available();
        if received < self.maximum {
            return Err(Error::TooFewCycles { received, required: self.maximum });
        }
        let result = serve();
        let fee = if result.is_ok() {
            let metered = self.per_ten_instructions.saturating_mul((call.instructions() / 10).into());
            self.base.saturating_add(self.surcharge).saturating_add(metered).min(self.maximum)
        } else {
            self.base
        };
        call.accept_cycles(fee);
        result
    }
}
