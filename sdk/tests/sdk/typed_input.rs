//! What people type, and what nobody should.

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::STANDARD;
use mooring_sdk::psbt::{self, Limits};
use mooring_sdk::{Amount, Error, Network, Policy, Spend, bip322, parse_address};

use crate::world::*;

const SEGWIT: &str = "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4";
const LEGACY: &str = "1BvBMSEYstWetqTFn5Au4m4GFg7xJaNVN2";

#[test]
fn addresses_read_the_same_however_they_are_typed() {
    let upper = SEGWIT.to_uppercase();
    for (typed, clean) in [(SEGWIT, SEGWIT), (&upper, SEGWIT), (LEGACY, LEGACY)] {
        for form in ["@", "  @\r\n", "\u{feff}@\u{a0}", "bitcoin:@", "BITCOIN:@?amount=1&label=a:b", "\tbitcoin://@ "] {
            assert_eq!(parse_address(&form.replace('@', typed), Network::Mainnet).unwrap().to_string(), clean);
        }
    }
}

#[test]
fn a_mistake_in_an_address_is_named() {
    let error = |text: &str, network| parse_address(text, network).unwrap_err();
    for address in [SEGWIT, LEGACY] {
        assert_eq!(
            error(address, Network::Testnet),
            Error::WrongNetwork { address: address.into(), expected: "testnet".into() }
        );
        let typo = address.replace('5', "6");
        assert_eq!(error(&typo, Network::Mainnet), Error::BadChecksum { address: typo });
    }
    let mixed_case = SEGWIT.replace('w', "W");
    for (text, cause) in [("", "empty"), (&mixed_case, "case"), (&format!("bitcoin:{SEGWIT}?req-x=1"), "required")] {
        assert!(
            matches!(error(text, Network::Mainnet), Error::InvalidAddress { reason, .. } if reason.contains(cause)),
            "{text}"
        );
    }
    assert!(error(&"é".repeat(1_000_000), Network::Mainnet).to_string().len() < 1_000);
}

#[test]
fn a_bad_spend_is_refused_with_no_call() {
    let (ic, account) = in_memory(&[100_000]);
    let payee = throwaway_address().to_string();
    let pay = |amount| Spend::to(&payee, amount);
    let error = |key: &str, spend| ic.run(account.pay(key, spend)).unwrap_err();
    assert_eq!(error("key", pay(Amount::MAX).and(&payee, Amount::MAX)), Error::AmountOverflow);
    assert_eq!(error("key", pay(Amount::MAX_MONEY).and(&payee, sats(330))), Error::AmountOverflow);
    assert_eq!(
        error("key", pay(sats(330)).and(&payee, Amount::ZERO)),
        Error::Dust { recipient: 1, amount: 0, minimum: 294 }
    );
    let too_much = [
        error("key", Spend::to_many(vec![(&payee, sats(330)); Spend::MAX_RECIPIENTS + 1])),
        error("key", pay(sats(330)).op_return([0; 81])),
        error(&"k".repeat(129), pay(sats(330))),
    ];
    assert!(too_much.iter().all(|error| matches!(error, Error::LimitExceeded { .. })), "{too_much:?}");
    let senseless = [
        error("key", Spend::to_many::<&str>([])),
        error("key", Spend::split([(&payee, 0)])),
        error("key", Spend::sweep(&payee).fee_from_recipients()),
        error("key", pay(sats(330)).coins([])),
        error("", pay(sats(330))),
        error("mooring/merge/1", pay(sats(330))),
    ];
    assert!(senseless.iter().all(|error| matches!(error, Error::InvalidRequest { .. })), "{senseless:?}");
    assert!(ic.take_calls().is_empty());
    let huge_shares = ic.run(account.quote(Spend::split([(&payee, u64::MAX), (&payee, u64::MAX)]))).unwrap();
    assert_eq!(huge_shares.payouts[0].amount, (100_000 - huge_shares.fee) / 2);
}

#[test]
fn a_psbt_reads_the_same_in_every_encoding() {
    let (ic, account) = in_memory(&[100_000]);
    let original = ic.run(account.psbt(to(&throwaway_address(), 1_000))).unwrap();
    let (base64, hex) = (original.to_string(), original.serialize_hex());
    let wrapped = base64.as_bytes().chunks(64).collect::<Vec<_>>().join(&b"\r\n"[..]);
    let with_mark = format!("\u{feff}{base64}\r\n");
    let utf16 = |bytes: fn(u16) -> [u8; 2]| with_mark.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let texts = [base64.trim_end_matches('=').into(), format!(" {} \n", hex.to_uppercase()), hex, with_mark.clone()];
    for form in texts.map(String::into_bytes).into_iter().chain([
        original.serialize(),
        wrapped,
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ]) {
        assert_eq!(psbt::parse(form).as_ref(), Ok(&original));
    }
}

#[test]
fn a_bad_descriptor_is_refused() {
    let (_, wallet, _) = in_memory_wallet(config(), &[]);
    let xpub = "xpub661MyMwAqRbcFtXgS5sYJABqqG9YLmC4Q1Rdap9gSE8NqtwybGhePY2gZ29ESFjqJoCu1Rupje8YtGqsefD265TMg7usUDFdp6W1EGMcet8";
    let templates = [
        "wpkh(@canister)".into(),
        format!("wsh(pk({}))", outside_key().public_key()),
        "wsh(or_i(pk(@canister),older(5)))".into(),
        "tr(@canister,older(5))".into(),
        "wsh(and_v(v:pk(@canister),older(65536)))".into(),
        format!("wsh(or_d(pk(@canister),and_v(v:pk({}),older(65700))))", outside_key().public_key()),
        format!("wsh(multi(1,@canister,{xpub}/0h))"),
        format!("wsh(multi(1,@canister,{xpub}/*))"),
        format!("wsh({}:pk(@canister))", "n".repeat(3_000)),
        format!("tr(@canister,{}", "{".repeat(3_000)),
    ];
    for template in templates {
        let refusal = wallet.account("main", Policy::Descriptor(template.clone())).err();
        assert!(matches!(refusal, Some(Error::InvalidDescriptor { .. } | Error::LimitExceeded { .. })), "{template}");
    }
}

fn mutate(bytes: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..bytes.len());
        match random.u8(..4) {
            0 => bytes[at] = random.u8(..),
            1 => bytes[at] = bytes[random.usize(..bytes.len())],
            2 => bytes.insert(at, bytes[at]),
            _ => drop(bytes.remove(at)),
        }
    }
    bytes
}

#[test]
fn damaged_input_is_refused_without_a_trap() {
    let (ic, wallet, account) = in_memory_wallet(config(), &[100_000]);
    let signature = STANDARD.decode(&ic.run(account.sign_message("text")).unwrap()[3..]).unwrap();
    let unsigned = ic.run(account.psbt(to(&throwaway_address(), 1_000))).unwrap();
    let signed =
        ic.run(account.sign_psbt(unsigned.clone(), Limits::new(Amount::MAX, Amount::MAX))).unwrap().serialize();
    let key = outside_key().x_only_public_key().0;
    let template = format!("tr({key},{{and_v(v:pk(@canister),after(9)),multi_a(2,@canister,{key})}})");
    let (mut random, mut refused) = (fastrand::Rng::with_seed(3), 0);
    for _ in 0..2_000 {
        let mut text = |original: &str| String::from_utf8_lossy(&mutate(original.as_bytes(), &mut random)).into_owned();
        let (address, descriptor) = (text(&format!("bitcoin:{SEGWIT}?x")), text(&template));
        if let Ok(address) = parse_address(&address, Network::Mainnet) {
            assert_eq!(address.to_string(), SEGWIT);
        }
        refused += usize::from(wallet.account("main", Policy::Descriptor(descriptor)).is_err());
        let forged = mutate(&signature, &mut random);
        assert_eq!(bip322::verify(account.address(), "text", &STANDARD.encode(&forged)).is_ok(), forged == signature);
        if let Ok(psbt) = psbt::parse(mutate(&signed, &mut random)) {
            // The coin is frozen for all but the transaction that was signed.
            let signing = ic.run(account.sign_psbt(psbt.clone(), Limits::new(Amount::MAX, Amount::MAX)));
            assert!(signing.is_err() || psbt.unsigned_tx == unsigned.unsigned_tx);
            refused += usize::from(psbt::finalize(psbt).is_err());
        }
    }
    assert!(refused > 2_000, "{refused}");
}
