//! Whom a request counts against, wherever a limit is shared out.

use std::{hash::BuildHasher, net::IpAddr, sync::LazyLock};

use crate::telemetry::RequestLog;

/// A person with all of their sessions and keys, or else a client's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CallerId(pub(super) u64);

impl CallerId {
    pub fn of(log: &RequestLog) -> Self {
        static HASHER: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
        Self(match (&log.user, log.client) {
            (Some(user), _) => HASHER.hash_one(user),
            (None, IpAddr::V4(address)) => HASHER.hash_one(address),
            // One subscriber commonly holds a whole /64.
            (None, IpAddr::V6(address)) => HASHER.hash_one(address.to_bits() >> 64),
        })
    }
}
