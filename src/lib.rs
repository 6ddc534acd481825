//! An authenticating reverse proxy for ArcGIS REST services.
//!
//! This crate is the `arcgate` program; see its README. The library offers only [`run`].

// Each module uses only those below it.
mod cli;

mod import;

mod init;

#[cfg(feature = "demo")]
#[cfg_attr(not(feature = "internals"), allow(dead_code, unused_imports))]
mod sim;

mod server;

mod proxy;

mod status;

mod frontend;

mod forward;

mod gateway;

mod rewrite;

mod signin;

mod refresh;

mod session;

mod store;

mod policy;

mod arcgis;

mod http;

mod config;

mod telemetry;

mod errors;

mod cache;

mod flights;

mod clock;

mod crypto;

mod system;

pub use cli::run;

/// For this repository's tests, benches and fuzz targets. Promises nothing.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
