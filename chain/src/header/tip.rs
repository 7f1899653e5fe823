use super::{HashedHeader, HeaderError, retarget::retarget};
use crate::{Height, Params, Timestamp, Work};
use bitcoin::{BlockHash, CompactTarget, Target, block::Header, hashes::Hash};

const MEDIAN_SPAN: usize = 11;
/// How far a header's time may be ahead of the clock.
pub const MAX_SECONDS_AHEAD: u64 = 2 * 60 * 60;
const MAX_TIME_WARP: u32 = 600;

/// The end of a valid branch, with all that the rules need to know of the headers before it.
///
/// Its size is fixed, so checking a header never walks the chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tip {
    hash: BlockHash,
    height: Height,
    bits: CompactTarget,
    work: Work,
    chain_work: Work,
    /// Newest first. Only `known_times` of them are set.
    times: [u32; MEDIAN_SPAN],
    known_times: u8,
    period_start_time: u32,
    period_start_bits: CompactTarget,
    /// The target that returns after a run of minimum-difficulty blocks.
    regular_bits: CompactTarget,
}

impl Tip {
    /// The branch that holds only the genesis block.
    pub fn genesis(params: &Params) -> Self {
        let Header { bits, time, .. } = params.genesis;
        let work = Work::of_target(bits);
        let mut times = [0; MEDIAN_SPAN];
        times[0] = time;
        Self {
            hash: params.genesis.block_hash(),
            height: Height::GENESIS,
            bits,
            work,
            chain_work: work,
            times,
            known_times: 1,
            period_start_time: time,
            period_start_bits: bits,
            regular_bits: bits,
        }
    }

    /// The tip of a branch that was checked earlier, from its headers, newest first.
    ///
    /// Takes headers back to the start of the difficulty period, and at least eleven where the chain has as many.
    /// Returns `None` if `headers` ends before that.
    pub fn from_ancestors(
        height: Height,
        chain_work: Work,
        headers: impl IntoIterator<Item = Header>,
        params: &Params,
    ) -> Option<Self> {
        let period_start = (height.to_u32() % params.retarget_interval) as usize;
        let known_times = MEDIAN_SPAN.min(height.to_u32() as usize + 1);
        let mut headers = headers.into_iter().peekable();
        let newest = *headers.peek()?;
        let (mut times, mut start, mut regular_bits) = ([0; MEDIAN_SPAN], newest, None);
        for age in 0..known_times.max(period_start + 1) {
            let header = headers.next()?;
            if let Some(time) = times[..known_times].get_mut(age) {
                *time = header.time;
            }
            if age <= period_start {
                start = header;
                regular_bits = regular_bits.or(Some(header.bits).filter(|&bits| bits != params.pow_limit));
            }
        }
        Some(Self {
            hash: newest.block_hash(),
            height,
            bits: newest.bits,
            work: Work::of_target(newest.bits),
            chain_work,
            times,
            known_times: known_times as u8,
            period_start_time: start.time,
            period_start_bits: start.bits,
            regular_bits: regular_bits.unwrap_or(params.pow_limit),
        })
    }

    /// Checks `header` as the next on this branch and returns the new tip.
    ///
    /// # Errors
    ///
    /// The first rule that the header breaks. Proof of work comes last, since any other change breaks it too.
    pub fn extend(&self, header: &Header, params: &Params, now: Timestamp) -> Result<Self, HeaderError> {
        self.extend_with_hash(header, header.block_hash(), params, now)
    }

    /// [`Tip::extend`] for a header that is hashed already.
    ///
    /// # Errors
    ///
    /// As there.
    pub fn extend_hashed(&self, header: &HashedHeader, params: &Params, now: Timestamp) -> Result<Self, HeaderError> {
        self.extend_with_hash(header, header.hash(), params, now)
    }

    fn extend_with_hash(
        &self,
        header: &Header,
        hash: BlockHash,
        params: &Params,
        now: Timestamp,
    ) -> Result<Self, HeaderError> {
        if header.prev_blockhash != self.hash {
            return Err(HeaderError::Link { expected: self.hash, found: header.prev_blockhash });
        }
        self.check_target(header, params)?;
        self.check_time(header, params, now)?;
        if !Target::from_compact(header.bits).is_met_by(hash) {
            return Err(HeaderError::ProofOfWork { hash, bits: header.bits });
        }
        Ok(self.followed_by(header, hash, params))
    }

    /// The target that the next block must have if its time is `time`.
    pub fn required_bits(&self, time: u32, params: &Params) -> CompactTarget {
        if params.starts_period(self.height.next()) {
            if !params.retargets {
                return self.bits;
            }
            let base = if params.bip94 { self.period_start_bits } else { self.bits };
            retarget(base, self.times[0].saturating_sub(self.period_start_time), params)
        } else if !params.min_difficulty_blocks {
            self.bits
        } else if u64::from(time) > u64::from(self.times[0]) + 2 * u64::from(params.target_spacing.get()) {
            params.pow_limit
        } else {
            self.regular_bits
        }
    }

    /// The length of a stored tip.
    pub const BYTES: usize = 32 + 2 * 16 + 4 * (6 + MEDIAN_SPAN);

    /// The tip in a form for storing, which later releases keep.
    pub fn to_bytes(&self) -> [u8; Self::BYTES] {
        let [bits, start_bits, regular_bits] =
            [self.bits, self.period_start_bits, self.regular_bits].map(CompactTarget::to_consensus);
        let words =
            [self.height.to_u32(), bits, start_bits, regular_bits, self.period_start_time, self.known_times.into()];
        let mut bytes = self.hash.to_byte_array().to_vec();
        bytes.extend([self.work, self.chain_work].into_iter().flat_map(|work| work.to_u128().to_le_bytes()));
        bytes.extend(words.into_iter().chain(self.times).flat_map(u32::to_le_bytes));
        bytes.try_into().expect("the fields add up to this length")
    }

    /// The tip that [`Tip::to_bytes`] stored. It is taken on trust.
    pub fn from_bytes(bytes: &[u8; Self::BYTES]) -> Self {
        let work = |index: usize| Work::new(u128::from_le_bytes(bytes[32..].as_chunks().0[index]));
        let word = |index: usize| u32::from_le_bytes(bytes[64..].as_chunks().0[index]);
        Self {
            hash: BlockHash::from_byte_array(bytes.as_chunks().0[0]),
            work: work(0),
            chain_work: work(1),
            height: Height::new(word(0)),
            bits: CompactTarget::from_consensus(word(1)),
            period_start_bits: CompactTarget::from_consensus(word(2)),
            regular_bits: CompactTarget::from_consensus(word(3)),
            period_start_time: word(4),
            known_times: word(5).clamp(1, MEDIAN_SPAN as u32) as u8,
            times: std::array::from_fn(|index| word(6 + index)),
        }
    }

    /// The hash of the newest block.
    pub fn hash(&self) -> BlockHash {
        self.hash
    }

    /// The height of the newest block.
    pub fn height(&self) -> Height {
        self.height
    }

    /// The time in the newest header.
    pub fn time(&self) -> Timestamp {
        timestamp(self.times[0])
    }

    /// The work of the newest block alone.
    pub fn work(&self) -> Work {
        self.work
    }

    /// The work of the whole branch, genesis included.
    pub fn chain_work(&self) -> Work {
        self.chain_work
    }

    /// The median time of the newest eleven blocks, which the next block must exceed.
    pub fn median_time_past(&self) -> Timestamp {
        let mut times = self.times;
        let known = &mut times[..usize::from(self.known_times)];
        known.sort_unstable();
        timestamp(known[known.len() / 2])
    }

    fn check_target(&self, header: &Header, params: &Params) -> Result<(), HeaderError> {
        let (height, expected, found) = (self.height.next(), self.required_bits(header.time, params), header.bits);
        if found == expected {
            Ok(())
        } else if params.retargets && params.starts_period(height) {
            Err(HeaderError::Retarget { height, expected, found })
        } else {
            Err(HeaderError::Target { height, expected, found })
        }
    }

    fn check_time(&self, header: &Header, params: &Params, now: Timestamp) -> Result<(), HeaderError> {
        let (height, time) = (self.height.next(), timestamp(header.time));
        // Counting is cheaper than sorting.
        let known = &self.times[..usize::from(self.known_times)];
        if known.iter().filter(|&&earlier| earlier < header.time).count() <= known.len() / 2 {
            return Err(HeaderError::MedianTimePast { height, time, median: self.median_time_past() });
        }
        let earliest = timestamp(self.times[0].saturating_sub(MAX_TIME_WARP));
        if params.bip94 && params.starts_period(height) && time < earliest {
            return Err(HeaderError::TimeWarp { height, time, earliest });
        }
        if time.to_secs() > now.to_secs().saturating_add(MAX_SECONDS_AHEAD) {
            return Err(HeaderError::TooFarAhead { height, time, now });
        }
        Ok(())
    }

    fn followed_by(&self, header: &Header, hash: BlockHash, params: &Params) -> Self {
        // A 256-bit division is dear in a canister, and the target rarely changes.
        let work = if header.bits == self.bits { self.work } else { Work::of_target(header.bits) };
        let mut next = Self {
            hash,
            height: self.height.next(),
            bits: header.bits,
            work,
            chain_work: self.chain_work + work,
            known_times: (self.known_times + 1).min(MEDIAN_SPAN as u8),
            ..*self
        };
        next.times[1..].copy_from_slice(&self.times[..MEDIAN_SPAN - 1]);
        next.times[0] = header.time;
        let starts_period = params.starts_period(next.height);
        if starts_period {
            (next.period_start_time, next.period_start_bits) = (header.time, header.bits);
        }
        if starts_period || header.bits != params.pow_limit {
            next.regular_bits = header.bits;
        }
        next
    }
}

fn timestamp(header_time: u32) -> Timestamp {
    Timestamp::from_secs(header_time.into())
}
