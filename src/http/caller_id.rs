//! Whom a request counts against, wherever a limit is shared out.

use std::{
    hash::{BuildHasher, Hash},
    net::IpAddr,
    sync::LazyLock,
};

/// A person with all of their sessions and keys, or else a client's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CallerId(u64);

impl CallerId {
    pub fn of_person(username: &str) -> Self {
        Self::hashing(username)
    }

    pub fn of_address(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::hashing(address),
            // One subscriber commonly holds a whole /64.
            IpAddr::V6(address) => Self::hashing(address.to_bits() >> 64),
        }
    }

    fn hashing(name: impl Hash) -> Self {
        static HASHER: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
        Self(HASHER.hash_one(name))
    }
}
