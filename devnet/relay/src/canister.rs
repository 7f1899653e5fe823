//! The entry points, and who may call them.

use crate::{Init, Mailbox, Pending, Refusal, SendTransaction, SuccessorsRequest, SuccessorsResponse, Ticket};
use candid::CandidType;
use ic_cdk::api::{msg_caller, msg_reject, msg_reply};
use serde_bytes::ByteBuf;
use std::{cell::RefCell, marker::PhantomData};

thread_local! {
    static ROLES: RefCell<Option<Init>> = const { RefCell::new(None) };
    static MAILBOX: RefCell<Mailbox> = RefCell::default();
}

#[ic_cdk::init]
fn init(roles: Init) {
    ROLES.set(Some(roles));
}

/// The relay stores nothing: the Bitcoin canister simply asks again.
#[ic_cdk::post_upgrade]
fn post_upgrade(roles: Init) {
    init(roles);
}

fn caller_is(has_role: impl FnOnce(&Init) -> bool) -> Result<(), String> {
    let allowed = ROLES.with_borrow(|roles| roles.as_ref().is_some_and(has_role));
    if allowed { Ok(()) } else { Err(Refusal::PermissionDenied.to_string()) }
}

fn is_bitcoin_canister() -> Result<(), String> {
    caller_is(|roles| roles.bitcoin_canister == msg_caller())
}

fn is_poster() -> Result<(), String> {
    caller_is(|roles| roles.posters.contains(&msg_caller()))
}

fn answer<T: CandidType>(work: impl FnOnce(&mut Mailbox) -> Result<T, Refusal>) -> PhantomData<T> {
    match MAILBOX.with_borrow_mut(work) {
        Ok(value) => msg_reply(candid::encode_one(value).expect("our own types encode")),
        Err(refusal) => msg_reject(refusal.to_string()),
    }
    PhantomData
}

#[ic_cdk::update(guard = "is_bitcoin_canister", manual_reply = true)]
fn bitcoin_get_successors(request: SuccessorsRequest) -> PhantomData<SuccessorsResponse> {
    answer(|mailbox| mailbox.get_successors(request))
}

#[ic_cdk::update(guard = "is_bitcoin_canister", manual_reply = true)]
fn bitcoin_send_transaction_internal(request: SendTransaction) {
    match MAILBOX.with_borrow_mut(|mailbox| mailbox.send_transaction(request.transaction)) {
        Ok(()) => msg_reply(candid::encode_args(()).expect("nothing encodes")),
        Err(refusal) => msg_reject(refusal.to_string()),
    }
}

#[ic_cdk::query]
fn pending() -> Pending {
    MAILBOX.with_borrow(Mailbox::pending)
}

#[ic_cdk::update(guard = "is_poster", manual_reply = true)]
fn post(ticket: Ticket, page: SuccessorsResponse) -> PhantomData<bool> {
    answer(|mailbox| mailbox.post(ticket, page))
}

#[ic_cdk::update(guard = "is_poster")]
fn take_transactions() -> Vec<ByteBuf> {
    MAILBOX.with_borrow_mut(Mailbox::take_transactions)
}

#[test]
fn the_did_file_matches_the_code() {
    use candid_parser::utils::{CandidSource, service_equal};
    candid::export_service!();
    let (code, file) = (__export_service(), include_str!("../relay.did"));
    service_equal(CandidSource::Text(&code), CandidSource::Text(file))
        .unwrap_or_else(|error| panic!("{error}\n{code}"));
}
