//! The relay's state: one request, one reply, and a queue of transactions.

use crate::paging::PAGE_BYTES;
use crate::{Pending, Request, SuccessorsRequest, SuccessorsResponse, Ticket};
use serde_bytes::ByteBuf;
use std::collections::VecDeque;

const MAX_TRANSACTIONS: usize = 10_000;
const MAX_QUEUED_BYTES: usize = 64 << 20;

/// Why the relay rejects a call.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The caller is not among those named at install. The text is the replica's own.
    #[error("Permission denied.")]
    PermissionDenied,
    /// The last reply has no page of this number.
    #[error("the last reply has no follow-up {0}")]
    NoSuchPage(u8),
    /// A follow-up was posted without a first page that lacks one.
    #[error("the posted reply needs no further page")]
    UnexpectedPage,
    /// A transaction would not fit in a reply.
    #[error("the transaction has {0} bytes, over the limit of {PAGE_BYTES}")]
    TransactionTooLarge(usize),
    /// Nobody takes the transactions away.
    #[error("the queue is full: it holds {MAX_TRANSACTIONS} transactions or {MAX_QUEUED_BYTES} bytes")]
    QueueFull,
}

#[derive(Debug)]
struct Reply {
    first: SuccessorsResponse,
    follow_ups: Vec<ByteBuf>,
}

impl Reply {
    fn is_whole(&self) -> bool {
        match self.first {
            SuccessorsResponse::Partial { remaining_follow_ups, .. } => {
                self.follow_ups.len() == usize::from(remaining_follow_ups)
            }
            _ => true,
        }
    }
}

/// What lies between the Bitcoin canister and the devnet.
#[derive(Debug, Default)]
pub struct Mailbox {
    request: Option<Request>,
    ticket: Ticket,
    polls: u64,
    posted: Option<Reply>,
    /// The further pages of the reply that was last collected.
    follow_ups: Vec<ByteBuf>,
    transactions: VecDeque<ByteBuf>,
    queued_bytes: usize,
}

impl Mailbox {
    /// Answers the Bitcoin canister: with the posted reply if that is to the same request, or else with nothing new.
    pub fn get_successors(&mut self, request: SuccessorsRequest) -> Result<SuccessorsResponse, Refusal> {
        let mut request = match request {
            SuccessorsRequest::Initial(request) => request,
            SuccessorsRequest::FollowUp(page) => {
                let piece = self.follow_ups.get(usize::from(page)).ok_or(Refusal::NoSuchPage(page))?;
                return Ok(SuccessorsResponse::FollowUp(piece.clone()));
            }
        };
        self.polls += 1;
        // The held blocks are a set.
        request.processed_block_hashes.sort_unstable();
        if self.request.as_ref() != Some(&request) {
            (self.request, self.posted) = (Some(request), None);
            self.ticket += 1;
        }
        let nothing =
            || Reply { first: SuccessorsResponse::Complete { blocks: vec![], next: vec![] }, follow_ups: vec![] };
        let reply = self.posted.take_if(|reply| reply.is_whole()).unwrap_or_else(nothing);
        self.follow_ups = reply.follow_ups;
        Ok(reply.first)
    }

    /// Queues a transaction from the Bitcoin canister.
    pub fn send_transaction(&mut self, transaction: ByteBuf) -> Result<(), Refusal> {
        if transaction.len() > PAGE_BYTES {
            return Err(Refusal::TransactionTooLarge(transaction.len()));
        }
        if self.transactions.len() == MAX_TRANSACTIONS || self.queued_bytes + transaction.len() > MAX_QUEUED_BYTES {
            return Err(Refusal::QueueFull);
        }
        self.queued_bytes += transaction.len();
        self.transactions.push_back(transaction);
        Ok(())
    }

    /// What the devnet has to carry.
    pub fn pending(&self) -> Pending {
        Pending {
            request: self.request.clone(),
            ticket: self.ticket,
            answered: self.posted.as_ref().is_some_and(Reply::is_whole),
            polls: self.polls,
            transactions: self.transactions.len() as u32,
        }
    }

    /// Takes one page of a reply. Returns `false`, and drops it, if the Bitcoin canister has moved on.
    pub fn post(&mut self, ticket: Ticket, page: SuccessorsResponse) -> Result<bool, Refusal> {
        if ticket != self.ticket {
            return Ok(false);
        }
        match (page, &mut self.posted) {
            (SuccessorsResponse::FollowUp(piece), Some(reply)) if !reply.is_whole() => reply.follow_ups.push(piece),
            (SuccessorsResponse::FollowUp(_), _) => return Err(Refusal::UnexpectedPage),
            (first, posted) => *posted = Some(Reply { first, follow_ups: vec![] }),
        }
        Ok(true)
    }

    /// Hands over the oldest transactions, as many as fit in a reply.
    pub fn take_transactions(&mut self) -> Vec<ByteBuf> {
        let (mut taken, mut room) = (vec![], PAGE_BYTES);
        while let Some(transaction) = self.transactions.pop_front_if(|transaction| transaction.len() <= room) {
            room -= transaction.len();
            self.queued_bytes -= transaction.len();
            taken.push(transaction);
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::paginate;

    fn ask(mailbox: &mut Mailbox, held: &[u8]) -> SuccessorsResponse {
        let processed_block_hashes = held.iter().map(|&byte| ByteBuf::from([byte; 32])).collect();
        let request = Request { anchor: ByteBuf::from([0; 32]), processed_block_hashes };
        mailbox.get_successors(SuccessorsRequest::Initial(request)).unwrap()
    }

    fn reply(blocks: Vec<Vec<u8>>) -> SuccessorsResponse {
        paginate(blocks, vec![]).remove(0)
    }

    #[test]
    fn a_reply_goes_once_to_the_request_that_it_fits() {
        let mailbox = &mut Mailbox::default();
        assert_eq!(ask(mailbox, &[1, 2]), reply(vec![]));
        assert_eq!(mailbox.post(mailbox.ticket, reply(vec![vec![3]])), Ok(true));
        assert_eq!(ask(mailbox, &[2, 1]), reply(vec![vec![3]]));
        assert_eq!(ask(mailbox, &[2, 1]), reply(vec![]));
    }

    #[test]
    fn a_reply_to_an_earlier_request_is_dropped() {
        let mailbox = &mut Mailbox::default();
        ask(mailbox, &[1]);
        let ticket = mailbox.ticket;
        mailbox.post(ticket, reply(vec![vec![3]])).unwrap();
        assert_eq!(ask(mailbox, &[1, 2]), reply(vec![]));
        assert_eq!(mailbox.post(ticket, reply(vec![vec![3]])), Ok(false));
        assert_eq!(ask(mailbox, &[1, 2]), reply(vec![]));
    }

    #[test]
    fn a_paged_reply_waits_until_it_is_whole_and_lasts_until_the_next_request() {
        let mailbox = &mut Mailbox::default();
        let pages = paginate(vec![vec![9; PAGE_BYTES + 5]], vec![]);
        for page in &pages {
            assert_eq!(ask(mailbox, &[]), reply(vec![]));
            mailbox.post(mailbox.ticket, page.clone()).unwrap();
        }
        assert_eq!(mailbox.post(mailbox.ticket, pages[1].clone()), Err(Refusal::UnexpectedPage));
        assert_eq!(ask(mailbox, &[]), pages[0]);
        assert_eq!(mailbox.get_successors(SuccessorsRequest::FollowUp(0)).as_ref(), Ok(&pages[1]));
        ask(mailbox, &[]);
        assert_eq!(mailbox.get_successors(SuccessorsRequest::FollowUp(0)), Err(Refusal::NoSuchPage(0)));
    }

    #[test]
    fn transactions_leave_in_order_and_the_queue_is_bounded() {
        let mut mailbox = Mailbox::default();
        for size in [PAGE_BYTES, 1, 2] {
            mailbox.send_transaction(vec![0; size].into()).unwrap();
        }
        let mut sizes = || mailbox.take_transactions().iter().map(|tx| tx.len()).collect::<Vec<_>>();
        assert_eq!([sizes(), sizes(), sizes()], [vec![PAGE_BYTES], vec![1, 2], vec![]]);
        (0..MAX_TRANSACTIONS).for_each(|_| mailbox.send_transaction(vec![0].into()).unwrap());
        assert_eq!(mailbox.send_transaction(vec![0].into()), Err(Refusal::QueueFull));
    }
}
