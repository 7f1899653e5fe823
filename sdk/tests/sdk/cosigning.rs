//! PSBTs and signed messages.

use bitcoin::psbt::PsbtSighashType;
use bitcoin::secp256k1::{PublicKey, Secp256k1};
use bitcoin::{TapSighashType, TxOut};
use mooring_sdk::psbt::{self, Limits, Psbt};
use mooring_sdk::testing::Failure;
use mooring_sdk::{Error, Event, Policy, bip322};
use serde_json::{Value, json};

use crate::world::*;

fn limits() -> Limits {
    Limits::new(sats(100_000), sats(2_000))
}

#[test]
fn a_2_of_2_is_signed_by_the_canister_and_bitcoind_in_either_order() {
    let world = World::new();
    let (key, x_only) = (outside_key().public_key(), outside_key().x_only_public_key().0);
    let unspendable = "50929b74c1a04954b78b4b6035e97a5e078a5a0f28ec96d547bfee9ace803ac0";
    for template in
        [format!("wsh(multi(2,@canister,{key}))"), format!("tr({unspendable},multi_a(2,{x_only},@canister))")]
    {
        for canister_first in [true, false] {
            let account =
                world.wallet.account(canister_first.to_string(), Policy::Descriptor(template.clone())).unwrap();
            world.fund(&account, &[50_000, 50_000]);
            let payee = throwaway_address();
            assert_eq!(world.ic.run(account.pay("key", to(&payee, 80_000))), Err(Error::NeedsOtherSigners));

            let canister = |psbt| world.ic.run(account.sign_psbt(psbt, limits())).unwrap();
            let node = |psbt: Psbt| {
                let arguments =
                    json!([psbt.to_string(), [with_outside_secret(&account.descriptor())], null, true, false]);
                psbt::parse(
                    world.node.call::<Value>("descriptorprocesspsbt", arguments).unwrap()["psbt"].as_str().unwrap(),
                )
                .unwrap()
            };
            let unsigned = world.ic.run(account.psbt(to(&payee, 80_000).fee_rate(rate(1)))).unwrap();
            let half = if canister_first { canister(unsigned) } else { node(unsigned) };
            assert!(matches!(psbt::finalize(half.clone()), Err(Error::InvalidPsbt { .. })));
            let whole = if canister_first { node(half) } else { canister(half) };
            world.node.send(&psbt::finalize(whole).unwrap()).unwrap();
            world.mine(1);
            assert_eq!(world.holds(&payee), 80_000);
        }
    }
}

#[test]
fn each_single_key_account_signs_its_own_psbt_and_takes_the_change_for_no_deposit() {
    let world = World::new();
    for policy in SINGLE_KEY_POLICIES {
        let (account, payee) = (world.account(policy), throwaway_address());
        account.watch(1).unwrap();
        world.fund(&account, &[50_000]);
        let unsigned = world.ic.run(account.psbt(to(&payee, 10_000))).unwrap();
        let signed = world.ic.run(account.sign_psbt(unsigned, limits())).unwrap();
        assert!(matches!(world.ic.run(account.pay("key", to(&payee, 1_000))), Err(Error::InsufficientFunds { .. })));
        world.node.send(&psbt::finalize(signed).unwrap()).unwrap();
        world.mine(1);
        assert_eq!(world.holds(&payee), 10_000);
        assert!(matches!(world.inbox.take()[..], [Event::Deposit(_), Event::DepositLost(_)]));
    }
}

#[test]
fn only_the_named_accounts_inputs_are_signed() {
    let world = World::new();
    let (ours, theirs) = (world.funded(Policy::P2tr, &[50_000]), world.wallet.account("other", Policy::P2tr).unwrap());
    world.fund(&theirs, &[50_000]);
    let payee = throwaway_address();
    let [mut joint, other] = [&ours, &theirs].map(|account| world.ic.run(account.psbt(to(&payee, 10_000))).unwrap());
    joint.unsigned_tx.input.extend(other.unsigned_tx.input);
    joint.unsigned_tx.output.extend(other.unsigned_tx.output);
    joint.inputs.extend(other.inputs);
    joint.outputs.extend(other.outputs);

    let half = world.ic.run(ours.sign_psbt(joint.clone(), limits())).unwrap();
    assert!(half.inputs[0].tap_key_sig.is_some() && half.inputs[1] == joint.inputs[1]);
    let whole = world.ic.run(theirs.sign_psbt(half, limits())).unwrap();
    world.node.send(&psbt::finalize(whole).unwrap()).unwrap();
}

#[test]
fn a_psbt_that_lies_or_is_over_the_limits_gets_no_signature() {
    let (ic, account) = in_memory(&[50_000]);
    let honest = ic.run(account.psbt(to(&throwaway_address(), 10_000))).unwrap();
    let refusal = |limits, change: &dyn Fn(&mut Psbt)| {
        let mut psbt = honest.clone();
        change(&mut psbt);
        ic.run(account.sign_psbt(psbt, limits)).unwrap_err()
    };
    assert_eq!(
        refusal(Limits::new(sats(10_000), sats(999)), &|_| {}),
        Error::SpendTooHigh { amount: 10_284, limit: 10_000 }
    );
    assert_eq!(refusal(Limits::new(sats(99_999), sats(283)), &|_| {}), Error::FeeTooHigh { fee: 284, limit: 283 });
    assert_eq!(refusal(limits(), &|psbt| psbt.unsigned_tx.output[0].value = sats(u64::MAX)), Error::AmountOverflow);
    let lies: [&dyn Fn(&mut Psbt); 5] = [
        &|psbt| psbt.inputs[0].witness_utxo.as_mut().unwrap().value = sats(49_999),
        &|psbt| psbt.inputs[0].sighash_type = Some(PsbtSighashType::from(TapSighashType::None)),
        &|psbt| psbt.unsigned_tx.output[0].value = sats(20_000),
        &|psbt| psbt.unsigned_tx.output.push(TxOut::NULL),
        &|psbt| {
            psbt.unsigned_tx.input.extend_from_within(..);
            psbt.inputs.extend_from_within(..);
        },
    ];
    for lie in lies {
        assert!(matches!(refusal(limits(), lie), Error::InvalidPsbt { .. }));
    }
    assert!(matches!(
        refusal(limits(), &|psbt| psbt.unsigned_tx.input[0].previous_output.vout = 9),
        Error::CoinUnavailable { .. }
    ));
    assert_eq!(signatures(&ic), 0);

    for _ in 0..2 {
        ic.fail_next("sign_with_schnorr", Failure::Rejected);
        assert!(matches!(refusal(limits(), &|_| {}), Error::CallFailed { .. }));
    }
    ic.run(account.pay("key", to(&throwaway_address(), 1_000))).expect("the coin is not left frozen");
    assert!(matches!(refusal(limits(), &|_| {}), Error::CoinUnavailable { .. }));
}

#[test]
fn every_kind_of_account_signs_messages() {
    let (ic, wallet, _) = in_memory_wallet(config(), &[]);
    let script = Policy::Descriptor(format!("wsh(multi(1,{},@canister))", outside_key().public_key()));
    for (policy, format) in SINGLE_KEY_POLICIES.into_iter().chain([script]).zip(["ful", "ful", "smp", "smp", "smp"]) {
        let (account, other) =
            (wallet.account("main", policy.clone()).unwrap(), wallet.account("other", policy).unwrap());
        let signature = ic.run(account.sign_message("Hello, wörld")).unwrap();
        assert!(signature.starts_with(format));
        assert_eq!(bip322::verify(account.address(), "Hello, wörld", &format!(" {signature}\r\n")), Ok(()));
        assert!(bip322::verify(account.address(), "Hello, world", &signature).is_err());
        assert!(bip322::verify(other.address(), "Hello, wörld", &signature).is_err());
    }
}

#[test]
fn signing_can_be_repeated_after_a_trap_and_its_coin_stays_frozen_through_a_reorganisation() {
    let (ic, wallet, account) = in_memory_wallet(config(), &[50_000]);
    let [first, other] = [10_000, 20_000].map(|amount| ic.run(account.psbt(to(&throwaway_address(), amount))).unwrap());
    assert_eq!(ic.run_until_trap(2, account.sign_psbt(first.clone(), limits())), None);
    assert!(matches!(ic.run(account.sign_psbt(other, limits())), Err(Error::CoinUnavailable { .. })));
    let signed = ic.run(account.sign_psbt(first.clone(), limits())).unwrap();
    ic.fail_next("sign_with_schnorr", Failure::Rejected);
    assert!(ic.run(account.sign_psbt(first, limits())).is_err());
    assert_eq!(account.last_balance().frozen, 50_000, "a repeat that fails does not take back the signature");
    ic.run(wallet.reader().send(&psbt::finalize(signed).unwrap())).unwrap();
    ic.mine(1);
    assert_eq!(ic.run(account.balance()).unwrap().frozen, 0);
    ic.reorg(1);
    assert_eq!(ic.run(account.balance()).unwrap().frozen, 50_000);
}

#[test]
fn one_transaction_is_not_signed_by_two_calls_at_once() {
    let (ic, account) = in_memory(&[50_000]);
    let unsigned = ic.run(account.psbt(to(&throwaway_address(), 10_000))).unwrap();
    let both = ic.run(futures_util::future::join_all([(); 2].map(|()| account.sign_psbt(unsigned.clone(), limits()))));
    assert!(matches!(both[..], [Ok(_), Err(Error::Busy)]));
}

#[test]
fn a_coin_that_the_host_freezes_stays_frozen_whatever_becomes_of_its_psbt() {
    let (ic, account) = in_memory(&[50_000]);
    let unsigned = ic.run(account.psbt(to(&throwaway_address(), 10_000))).unwrap();
    let coin = unsigned.unsigned_tx.input[0].previous_output;
    ic.fail_next("sign_with_schnorr", Failure::Rejected);
    let failed = run_with(&ic, account.sign_psbt(unsigned.clone(), limits()), |_| {
        if account.last_balance().frozen > 0 {
            account.freeze(coin).unwrap();
        }
    });
    assert!(matches!(failed, Err(Error::CallFailed { .. })));
    assert_eq!(account.last_balance().frozen, 50_000);
    assert!(matches!(ic.run(account.sign_psbt(unsigned, limits())), Err(Error::CoinUnavailable { .. })));
}

#[test]
fn a_psbt_over_a_limit_of_size_is_refused_by_name() {
    let (ic, account) = in_memory(&[50_000]);
    let honest = ic.run(account.psbt(to(&throwaway_address(), 10_000))).unwrap();
    let with_outputs = |count, address: &bitcoin::Address| {
        let mut psbt = honest.clone();
        psbt.unsigned_tx.output.extend(vec![TxOut { value: sats(0), script_pubkey: address.script_pubkey() }; count]);
        psbt.outputs.resize(psbt.unsigned_tx.output.len(), Default::default());
        ic.run(account.sign_psbt(psbt, limits())).unwrap_err().to_string()
    };
    assert!(with_outputs(256, account.address()).contains("outputs of one PSBT back to the account"));
    assert!(with_outputs(3_500, &throwaway_address()).contains("weight units"));
    assert_eq!((signatures(&ic), account.last_balance().frozen), (0, 0));

    let mut wide = honest.clone();
    wide.unsigned_tx.input = vec![honest.unsigned_tx.input[0].clone(); 501];
    wide.inputs = vec![honest.inputs[0].clone(); 501];
    assert!(psbt::finalize(wide).unwrap_err().to_string().contains("inputs to finalise"));
}

#[test]
fn the_negation_of_the_canisters_ecdsa_key_is_an_outside_key() {
    let world = World::new();
    let descriptor = world.account(Policy::Descriptor("wsh(pk(@canister))".into())).descriptor();
    let key: PublicKey = descriptor["wsh(pk(".len()..][..66].parse().unwrap();
    let template = format!("wsh(or_d(pk({}),pk(@canister)))", key.negate(&Secp256k1::new()));
    let (account, payee) = (world.funded(Policy::Descriptor(template), &[50_000]), throwaway_address());
    assert!(account.descriptor().contains(&key.to_string()));
    world.pay(&account, "key", to(&payee, 10_000));
    world.mine(1);
    assert_eq!(world.holds(&payee), 10_000);
}

#[test]
fn the_change_of_a_psbt_that_a_reorganisation_mines_in_place_of_another_is_no_deposit() {
    for policy in [Policy::P2tr, Policy::P2shP2wpkh] {
        let world = World::new();
        let account = world.funded(policy, &[50_000]);
        account.watch(1).unwrap();
        let [first, dearer] = [2, 5].map(|sats_per_vbyte| {
            let spend = to(&throwaway_address(), 10_000).fee_rate(rate(sats_per_vbyte));
            let unsigned = world.ic.run(account.psbt(spend)).unwrap();
            let signed = psbt::finalize(world.ic.run(account.sign_psbt(unsigned, limits())).unwrap()).unwrap();
            account.unfreeze(signed.input[0].previous_output).unwrap();
            signed
        });
        world.node.mine_only(&[first]).unwrap();
        world.follow();
        world.inbox.take();
        world.node.reorg_with(1, std::slice::from_ref(&dearer)).unwrap();
        world.mine(2);
        assert_eq!((account.last_balance().total, world.inbox.take()), (dearer.output[1].value.to_sat(), vec![]));
    }
}
