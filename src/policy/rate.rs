//! A route's `rate_limit`, and the client address that it counts by.

use std::net::{IpAddr, SocketAddr};

use governor::{DefaultKeyedRateLimiter, Quota, clock::Clock};
use http::HeaderMap;
use ipnet::IpNet;

use crate::{
    config::Rate,
    http::{CallerId, Kind, Problem, headers},
};

pub struct RateLimit(DefaultKeyedRateLimiter<CallerId>);

impl RateLimit {
    pub fn new(rate: Rate) -> Option<Self> {
        let quota = Quota::with_period(rate.period / rate.requests.get())?.allow_burst(rate.requests);
        Some(Self(governor::RateLimiter::keyed(quota)))
    }

    pub fn check(&self, key: CallerId) -> Result<(), Problem> {
        self.0.check_key(&key).map_err(|until| {
            let retry_after = until.wait_time_from(self.0.clock().now()).as_secs() + 1;
            Problem::new(Kind::RateLimited, "Too many requests for this route's rate_limit.").retry_after(retry_after)
        })
    }

    pub fn evict_idle(&self) {
        self.0.retain_recent();
        self.0.shrink_to_fit();
    }
}

/// The nearest address that is not a trusted proxy's. What lies beyond it could be made up.
pub fn client_address(peer: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> IpAddr {
    let is_trusted = |address: &IpAddr| trusted.iter().any(|network| network.contains(address));
    let mut client = peer.to_canonical();
    if is_trusted(&client) {
        let parse = |hop: &str| hop.parse().or_else(|_| hop.parse::<SocketAddr>().map(|hop| hop.ip())).ok();
        for hop in headers::list(headers, "x-forwarded-for").rev().map_while(parse) {
            client = hop.to_canonical();
            if !is_trusted(&client) {
                break;
            }
        }
    }
    client
}
