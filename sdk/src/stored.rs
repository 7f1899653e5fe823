//! The host's own records in stable memory.

use candid::CandidType;
use serde::de::DeserializeOwned;

/// Lets a Candid type be a value in [`ic_stable_structures`](crate::ic_stable_structures), stored as a format number
/// (one byte) and its Candid encoding.
///
/// Adding a variant, or a field that is an `Option`, needs no new format. Reading another format traps, so read a
/// record in `post_upgrade`: a module that cannot read the memory is then refused. That does not catch a change to
/// a type inside an `Option`: Candid reads what no longer fits there as `None`. Give such a change a new format.
///
/// ```
/// use mooring_sdk::ic_stable_structures::{StableBTreeMap, VectorMemory};
///
/// #[derive(candid::CandidType, serde::Deserialize)]
/// struct Invoice {
///     satoshis: u64,
/// }
/// mooring_sdk::storable!(Invoice, format = 1);
///
/// let mut invoices = StableBTreeMap::init(VectorMemory::default());
/// invoices.insert(7u64, Invoice { satoshis: 50_000 });
/// assert_eq!(invoices.get(&7).unwrap().satoshis, 50_000);
/// ```
#[macro_export]
macro_rules! storable {
    ($record:ty, format = $format:expr) => {
        impl $crate::ic_stable_structures::Storable for $record {
            const BOUND: $crate::ic_stable_structures::storable::Bound =
                $crate::ic_stable_structures::storable::Bound::Unbounded;

            fn to_bytes(&self) -> ::std::borrow::Cow<'_, [u8]> {
                $crate::encode_stored($format, self).into()
            }

            fn into_bytes(self) -> ::std::vec::Vec<u8> {
                $crate::encode_stored($format, &self)
            }

            fn from_bytes(bytes: ::std::borrow::Cow<[u8]>) -> Self {
                $crate::decode_stored($format, &bytes)
            }
        }
    };
}

#[doc(hidden)]
pub fn encode_stored(format: u8, record: &impl CandidType) -> Vec<u8> {
    [vec![format], candid::encode_one(record).expect("a Candid type always encodes")].concat()
}

#[doc(hidden)]
pub fn decode_stored<T: CandidType + DeserializeOwned>(format: u8, bytes: &[u8]) -> T {
    let name = std::any::type_name::<T>();
    let (&stored, record) = bytes.split_first().expect("a record starts with its format");
    assert!(stored == format, "a stored {name} has format {stored}, and this module reads format {format}");
    candid::decode_one(record).unwrap_or_else(|error| panic!("a stored {name} does not fit its type: {error}"))
}

#[test]
#[should_panic(expected = "has format 2, and this module reads format 1")]
fn another_format_is_refused() {
    decode_stored::<u64>(1, &encode_stored(2, &7u64));
}
