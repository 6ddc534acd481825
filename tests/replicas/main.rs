//! Three real processes on real Redis: `cargo test --test replicas`.
//!
//! It needs `redis-server`, `redis-sentinel` and `haproxy`.

#[path = "../support/redis.rs"]
mod redis_servers;
#[path = "../support/store_suite.rs"]
mod store_suite;
#[path = "../support/mod.rs"]
mod support;

mod fleet;
mod load;

mod connecting;
mod exchanges;
mod failover;
mod outages;
mod refreshing;
mod rolling_restart;
mod sessions;
