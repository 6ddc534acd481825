//! The proxy's behaviour, seen from outside the real binary.

// The tests that need Unix leave their imports behind.
#![cfg_attr(windows, allow(dead_code, unused_imports))]

#[path = "../support/mod.rs"]
mod support;

mod access;
mod addresses;
mod apps;
mod caches;
mod catalogue;
mod certificates;
mod commands;
mod compatibility;
mod conformance;
mod connect_check;
mod credentials;
mod fairness;
mod faults;
mod frontend;
mod healing;
mod http2_upstream;
mod init;
mod injection;
mod keys;
mod leaks;
mod legacy;
mod lifetimes;
mod limits;
mod logging;
mod logins;
mod operating;
mod portals;
mod printing;
mod reload;
mod replies;
mod requests;
mod sessions;
mod sign_in;
mod sites;
mod slow_clients;
mod sockets;
mod stalled_readers;
mod status;
mod transport;
mod uploads;
mod visitors;
mod web_server;
mod windows;
