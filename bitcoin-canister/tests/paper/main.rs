//! The paper's security lemmas, played out against the canister's own logic. `docs/guarantees.md` has the results.

mod lemma_2;
mod lemma_3;
mod mining;
mod victim;
